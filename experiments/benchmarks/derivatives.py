"""Whole spectra of models written the obvious way, against the same runs with derivatives written by hand.

Run it with `python -m experiments.benchmarks.derivatives`. Each line gives the CPU time of both for one time unit, with
the same scheme, step and starting vectors, their ratio, and the largest difference between their exponents.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxlyap as jl
from jaxlyap.backends.xla import cpu_options
from jaxlyap.engine.hardware.kernel import one_blas_thread
from jaxlyap.integrators.schemes import SCHEMES

#: The exponents after a time t.
Runner = Callable[[float], np.ndarray]


class Case(NamedTuple):
    """A model as a user writes it, what it is measured against, and the length of a timed run."""

    obvious: Runner
    reference: Runner
    t: float


def by_jaxlyap(energy: Callable[..., Any], x0: np.ndarray, dt: float, tau: float) -> Runner:
    """The default scheme at a given step."""
    options = {"dt": dt, "tau": tau, "basis": np.eye(len(x0)), "samples": 0, "progress": False}
    return lambda t: np.asarray(jl.spectrum(jl.Hamiltonian(energy), x0, t, **options).exponents)


def by_hand(slopes: Callable[..., Any], x0: np.ndarray, dt: float, tau: float) -> Runner:
    """Plain JAX for H = p²/2 + V(q), where `slopes(q, dq)` is the gradient of V and its Hessian times `dq`."""
    stages = np.array(SCHEMES["aba864"].stages) * dt

    def stage(z: Any, h: Any) -> Any:
        q, p, dq, dp = z
        q, dq = q + h[0] * p, dq + h[0] * dp
        slope, change = slopes(q, dq)
        return (q, p - h[1] * slope, dq, dp - h[1] * change), None

    # Where two steps meet, their drifts are one.
    table = np.tile(stages[:-1].reshape(-1, 2), (round(tau / dt), 1))
    table[len(stages) // 2 :: len(stages) // 2, 0] += stages[-1]

    def interval(x: Any, w: Any) -> Any:
        q, p, dq, dp = lax.scan(stage, (*jnp.split(x, 2), *jnp.split(w, 2)), table)[0]
        basis, r = jnp.linalg.qr(jnp.concatenate([dq + stages[-1] * dp, dp]))
        return jnp.concatenate([q + stages[-1] * p, p]), basis, jnp.log(jnp.abs(jnp.diag(r)))

    compiled = jax.jit(interval, compiler_options=cpu_options(len(x0) ** 2))

    def run(t: float) -> np.ndarray:
        x, w, growth = x0, np.eye(len(x0)), np.zeros(len(x0))
        with one_blas_thread():
            for _ in range(round(t / tau)):
                x, w, logs = compiled(x, w)
                growth += np.asarray(logs)
        return growth / t

    return run


def fluid(side: int = 8, density: float = 0.7) -> Case:
    """A WCA fluid in a periodic square, against a dense Hessian."""
    n, cutoff = side**2, 2 ** (1 / 3)
    box, (i, j) = np.sqrt(n / density), np.triu_indices(n, 1)

    def energy(q: Any, p: Any) -> Any:
        d = q.reshape(n, 2)[i] - q.reshape(n, 2)[j]
        r2 = jnp.sum((d - box * jnp.round(d / box)) ** 2, -1)
        return p @ p / 2 + jnp.sum(jnp.where(r2 < cutoff, 4 * (r2**-6 - r2**-3) + 1, 0))

    def slopes(q: Any, dq: Any) -> Any:
        d = q.reshape(n, 2, 1) - q.reshape(n, 2).T
        d -= box * jnp.round(d / box)
        r2 = d[:, 0] ** 2 + d[:, 1] ** 2
        s = jnp.where((r2 < cutoff) & ~np.eye(n, dtype=bool), 1 / r2, 0)
        first, second = 24 * s**4 - 48 * s**7, 672 * s**8 - 192 * s**5
        blocks = (second[:, None] * d)[..., None] * d.transpose(0, 2, 1)[:, None]
        blocks += first[:, None, :, None] * np.eye(2)[:, None]
        hessian = np.eye(n)[:, None, :, None] * blocks.sum(2, keepdims=True) - blocks
        return (first[:, None] * d).sum(2).ravel(), hessian.reshape(2 * n, 2 * n) @ dq

    q = (np.stack(np.meshgrid(*[np.arange(side)] * 2), -1) + 0.5) * box / side
    run = np.r_[q.ravel(), np.random.default_rng(0).normal(size=2 * n)], 1e-3, 0.1
    return Case(by_jaxlyap(energy, *run), by_hand(slopes, *run), 0.2)


def mean_field(n: int = 100) -> Case:
    """The Hamiltonian mean field model, against a Hessian that is a diagonal plus two outer products."""

    def energy(q: Any, p: Any) -> Any:
        return p @ p / 2 + n / 2 * (1 - jnp.mean(jnp.cos(q)) ** 2 - jnp.mean(jnp.sin(q)) ** 2)

    def slopes(q: Any, dq: Any) -> Any:
        c, s = jnp.cos(q), jnp.sin(q)
        x, y = c.mean(), s.mean()
        both = jnp.stack([c, s])
        return x * s - y * c, (x * c + y * s)[:, None] * dq - both.T @ (both @ dq / n)

    run = np.random.default_rng(0).normal(size=2 * n) * np.repeat([1, 0.6], n), 0.01, 1.0
    return Case(by_jaxlyap(energy, *run), by_hand(slopes, *run), 20)


def schroedinger(n: int = 32) -> Case:
    """The discrete nonlinear Schrödinger ring in complex notation, against the same H in real numbers."""

    def energy(q: Any, p: Any) -> Any:
        psi = (q + 1j * p) / jnp.sqrt(2)
        return jnp.sum(jnp.abs(psi) ** 4 / 2 - 2 * jnp.real(jnp.conj(psi) * jnp.roll(psi, 1)))

    def real(q: Any, p: Any) -> Any:
        return jnp.sum((q**2 + p**2) ** 2 / 8 - q * jnp.roll(q, 1) - p * jnp.roll(p, 1))

    run = np.random.default_rng(0).normal(size=2 * n), 0.02, 1.0
    return Case(by_jaxlyap(energy, *run), by_jaxlyap(real, *run), 10)


def seconds(run: Runner, t: float) -> float:
    """The CPU time for one time unit. What a call costs besides drops out of the difference between two lengths."""

    def once(t: float) -> float:
        started = time.process_time()
        run(t)
        return time.process_time() - started

    return (min(once(2 * t) for _ in range(2)) - min(once(t) for _ in range(2))) / t


def main() -> None:
    """Print a line for each kind of model."""
    for build in (fluid, mean_field, schroedinger):
        obvious, reference, t = build()
        apart = np.abs(np.sort(obvious(t)) - np.sort(reference(t))).max()
        ours, theirs = seconds(obvious, t), seconds(reference, t)
        times = f"{1e3 * ours:8.1f} ms against {1e3 * theirs:6.1f} ms"
        print(f"{build.__name__:13}{times}: {ours / theirs:5.2f} times; exponents differ by {apart:.0e}", flush=True)


if __name__ == "__main__":
    main()
