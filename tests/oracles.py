"""Equations written out by hand in NumPy, and integrated by SciPy: references that share nothing with the package."""

import numpy as np
from scipy.integrate import solve_ivp

HENON_HEILES_START = np.array([0, 0.26, np.sqrt(1 / 4 - 0.25**2 - 0.26**2 + 2 * 0.26**3 / 3), -0.25])


def henon_heiles(z):
    x, y, px, py = z
    return np.array([px, py, -x - 2 * x * y, -y - x**2 + y**2])


def three_oscillators(z):
    w, (x, y, u) = np.sqrt([1, 2, 3]), z[:3]
    return np.concatenate([w * z[3:], -w * z[:3] - np.array([2 * x * (y + u), x**2, x**2])])


def at_chain(z):
    q, p = np.split(z, 2)
    left = np.roll(q, 1)
    morse, softening, stretch = np.exp(-4.2 * q), 2 * np.exp(-0.35 * (q + left)), q - left
    both, pull = -0.35 * 0.025 / 2 * softening * stretch**2, 0.025 * (1 + softening) * stretch
    return np.concatenate([p / 0.031, 2 * 0.05 * 4.2 * morse * (morse - 1) - both - pull - np.roll(both - pull, -1)])


def lorenz(z):
    x, y, u = z
    return np.array([10 * (y - x), x * (28 - u) - y, x * y - 8 / 3 * u])


def carry(field, x, vectors, t):
    """A state and its tangent vectors after a time t, by DOP853, with derivatives by the complex step."""
    x, vectors = np.asarray(x), np.asarray(vectors)

    def both(_, z):
        state, columns = z[: len(x)], z[len(x) :].reshape(-1, len(x))
        return np.concatenate([field(state), *(field(state + 1e-30j * v).imag * 1e30 for v in columns)])

    end = solve_ivp(both, (0, t), np.concatenate([x, vectors.T.ravel()]), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return end[: len(x)], end[len(x) :].reshape(-1, len(x)).T


def sines(u, v):
    """The sine of the angle between each column of u and the same column of v."""
    u, v = (np.asarray(a) / np.linalg.norm(a, axis=-2, keepdims=True) for a in (u, v))
    return np.linalg.norm(u - v * (u * v).sum(-2, keepdims=True), axis=-2)


def batch_error(growth, long, short):
    """The error bar of docs/errors.md, from the growth `(t + 1, k)` and the ends of the long and the short batches."""

    def variance(ends):
        spans = np.diff(ends)[:, None]
        rates = np.diff(growth[ends], axis=0) / spans
        scatter = (spans * (rates - np.average(rates, 0, spans[:, 0])) ** 2).sum(0)
        jumps = (np.diff(rates, axis=0) ** 2 / (1 / spans[1:] + 1 / spans[:-1])).sum(0)
        return scatter / (len(spans) - 1), 1 - jumps / scatter

    (plain, r), n = variance(long), len(long) - 1
    belief = np.maximum(np.interp(r, [0.4, 0.8], [0, 1]), np.interp(plain / variance(short)[0], [1.3, 1.7], [0, 1]))
    excess = n ** np.log2(1 + np.clip(1.4 * belief * r, 0, 0.55))
    return np.sqrt(plain / long[-1] * excess * (n - 1) / (n - excess))
