"""Short runs against the algorithms of docs/plain.py, with steps that are written out here."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from docs import plain

STEPS, TRANSIENT = 12, 8


def henon(x):
    return jnp.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])


def lorenz(x):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def lorenz96(x):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def potential(q):
    return q @ q / 2 + q[0] ** 2 * q[1] - q[1] ** 3 / 3


def rk4(f, h, x):
    a = f(x)
    b = f(x + h / 2 * a)
    c = f(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))


def leapfrog(h, x):
    q, p = jnp.split(x, 2)
    q = q + h / 2 * p
    p = p - h * jax.grad(potential)(q)
    return jnp.concatenate([q + h / 2 * p, p])


class Case(NamedTuple):
    system: jl.System
    step: Callable
    x0: np.ndarray
    k: int
    dt: float = 1
    integrator: str | None = None

    def starts(self, shape):
        return self.x0 + 0.02 * np.random.default_rng(0).normal(size=(*shape, len(self.x0)))

    @property
    def basis(self):
        return np.linalg.qr(np.random.default_rng(1).normal(size=(len(self.x0), self.k)))[0]

    @property
    def options(self):
        """The package takes a QR every four steps, and the plain code at each."""
        steps = {"dt": self.dt, "integrator": self.integrator} if self.integrator else {}
        return {"basis": self.basis, "tau": 4 * self.dt, **steps}


HAMILTONIAN = jl.Hamiltonian(lambda q, p: p @ p / 2 + potential(q))
CASES = {
    "map": Case(jl.Map(henon), henon, np.array([0.1, 0.1]), 2),
    "flow": Case(jl.Flow(lorenz), functools.partial(rk4, lorenz, 0.01), np.array([1.0, 2, 20]), 3, 0.01, "rk4"),
    "Hamiltonian": Case(
        HAMILTONIAN, functools.partial(leapfrog, 0.02), np.array([0, 0.2, 0.3, 0.1]), 4, 0.02, "leapfrog"
    ),
    # Beyond eight vectors, the QR and the triangular solves take another way.
    "lattice": Case(jl.Flow(lorenz96), functools.partial(rk4, lorenz96, 0.01), np.cos(np.arange(12)), 10, 0.01, "rk4"),
}
#: Eleven orbits fill a kernel's four or eight lanes, and then only some of them.
SHAPES = {"alone": (), "ensemble": (11,)}

every_case = pytest.mark.parametrize(
    "case", [pytest.param(case, id=name, marks=pytest.mark.slow if case.k > 8 else ()) for name, case in CASES.items()]
)
every_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def plainly(algorithm, case, starts):
    def one(x):
        return algorithm(case.step, x, case.basis, STEPS, TRANSIENT)

    return jax.jit(jax.vmap(one) if starts.ndim > 1 else one)(starts)


@every_case
@every_shape
def test_the_spectrum_is_benettins(case, shape):
    starts = case.starts(shape)
    result = jl.spectrum(case.system, starts, STEPS * case.dt, transient=TRANSIENT * case.dt, **case.options)
    np.testing.assert_allclose(result.exponents * case.dt, plainly(plain.benettin, case, starts), rtol=0, atol=1e-11)


@every_case
@every_shape
def test_the_clvs_are_ginellis(case, shape):
    starts, spacing = case.starts(shape), 4
    # The package saves the end of t too, where the plain code's backward transient begins.
    t, transient = STEPS * case.dt, TRANSIENT * case.dt
    result = jl.clvs(case.system, starts, t, transient=transient, save_every=spacing * case.dt, **case.options)
    states, vectors = plainly(plain.ginelli, case, starts)
    np.testing.assert_allclose(result.states[..., :-1, :], states[..., ::spacing, :], rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.vectors[..., :-1, :, :], vectors[..., ::spacing, :, :], rtol=0, atol=1e-11)


def test_the_plain_code_finds_a_matrixs_eigenvalues_and_eigenvectors():
    values, vectors = np.array([2, -1, 0.3]), np.array([[0.6, 0, 1], [0.8, 0.6, 0], [0, 0.8, 0]])
    matrix = vectors @ np.diag(values) @ np.linalg.inv(vectors)
    arguments = (lambda x: matrix @ x, np.zeros(3), np.eye(3)[::-1], 5, 60)
    np.testing.assert_allclose(plain.benettin(*arguments), np.log(np.abs(values)), rtol=0, atol=1e-13)
    np.testing.assert_allclose(np.abs(plain.ginelli(*arguments)[1]), [vectors] * 5, rtol=0, atol=1e-13)
