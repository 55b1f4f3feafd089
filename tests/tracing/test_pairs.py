"""Complex arithmetic in a `Program`, against the function as written and against derivatives known at 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlyap as jl
from jaxlyap.tracing import Program, equations

RANDOM = np.random.default_rng(0)
X, PLACES = RANDOM.normal(size=8), np.array([3, 0, 0, 2])
MATRIX = RANDOM.normal(size=(4, 4)) + 1j * RANDOM.normal(size=(4, 4))

#: Functions of a complex vector in which nothing complex is left.
REAL = {
    "a ring": lambda z: jnp.abs(z / jnp.sqrt(2)) ** 4 - 2 * jnp.real(jnp.conj(z) * jnp.roll(z, 1)),
    "sums": lambda z: (1 - z) + (z[0] + 2j) - (-z.conj()) + (z.real - 3j) * (0.5 - 2j) + 0j * z,
    "quotients": lambda z: z / z[::-1] + 1 / z + z / (1j * z.real) + z / (1 + 2j),
    "powers": lambda z: z**5 + z**-2 + z**0 + jnp.square(z) + (1j * z.imag) ** 3,
    "exponentials": lambda z: jnp.exp(z) + jnp.exp(1j * z.real) * jnp.exp(z.imag + 0j),
    "moduli": lambda z: abs(z) * z + abs(z) ** 3 + abs(z) ** -2 + abs(z) ** 1.5 + z.real / abs(z) + 2 ** abs(z),
    "multiples of moduli": lambda z: -2 * abs(z) / z.real + abs(z) * abs(z[::-1]) + (abs(z[0]) * z.imag) ** 2,
    "an order parameter": lambda z: (m := jnp.exp(1j * z.real).mean(), abs(m) * jnp.sin(jnp.angle(m) - z.real))[1],
    "matrices": lambda z: MATRIX @ z + z @ MATRIX.real + jnp.vdot(z, z**2) + jnp.outer(z, z.real).sum(0),
    "moves": lambda z: jnp.pad(z, 1, constant_values=2j)[:4] * jnp.concatenate([z[:2], z.real[:2]]) + jnp.diff(z)[0],
    "indices": lambda z: z[PLACES] * z.at[PLACES].add(z**2).at[1].set(1j) + jnp.take(z, PLACES) * abs(z)[PLACES],
    "choices": lambda z: jnp.where(z.real > 0, z, 1j) * jnp.cumsum(z) + lax.complex(z.imag, z.real),
}
#: Those with an operation that stays complex.
MIXED = {
    "an FFT": lambda z: jnp.fft.ifft(1j * jnp.fft.fft(z * abs(z) ** 2)) * z,
    "functions": lambda z: jnp.sqrt(z) * jnp.log(2 * z) + z**0.5 + z.prod(),
    "a loop": lambda z: lax.fori_loop(0, 2, lambda _, u: u * z + 1j, z) / z,
    "a filled index": lambda z: z * z.at[np.array([0, 9, 1, 2])].get(mode="fill", fill_value=1 + 2j),
}
#: Ways to write |z|².
SQUARES = {
    "a power": lambda z: abs(z) ** 2,
    "a real power": lambda z: jnp.power(abs(z), 2.0),
    "a square": lambda z: jnp.square(jnp.abs(z)),
    "a product": lambda z: 0.5 * abs(z) * abs(z) * 2,
    "a multiple": lambda z: 4 * (abs(z) / 2) ** 2,
    "moved": lambda z: jnp.roll(abs(z), 1)[np.array([1, 0, 3, 2])] ** 2,
    "with higher powers": lambda z: abs(z) ** 2 + abs(z) ** 3 + abs(z) ** 4,
}


def on_reals(g):
    def f(x):
        value = g(x[:4] + 1j * x[4:])
        return jnp.concatenate([value.real, value.imag])

    return f


@pytest.mark.parametrize("case", REAL | MIXED)
def test_values_and_derivatives_are_those_of_the_function_as_written(case, caplog):
    caplog.set_level("DEBUG", "jaxlyap")
    f = on_reals((REAL | MIXED)[case])
    program = Program(f, X)

    def facts(f, x):
        return jnp.concatenate([f(x), jax.jvp(jax.grad(lambda x: jnp.sin(f(x) / 9).sum()), (x,), (X[::-1],))[1]])

    both = jax.jit(lambda x: (facts(program, x), facts(f, x)), compiler_options={"xla_backend_optimization_level": 0})
    np.testing.assert_allclose(*both(X), rtol=1e-11, atol=1e-12)
    kinds = {atom.aval.dtype.kind for eqn in equations(program.code.jaxpr) for atom in (*eqn.invars, *eqn.outvars)}
    assert ("c" in kinds) == (case in MIXED)
    assert not caplog.records


@pytest.mark.parametrize("case", SQUARES)
def test_a_squared_modulus_has_its_curvature_at_zero(case):
    program = Program(lambda x: SQUARES[case](x[:4] + 1j * x[4:]).sum(), X)
    np.testing.assert_array_equal(jax.jit(jax.hessian(program))(np.zeros(8)), 2 * np.eye(8))


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_moduli_and_quotients_keep_the_range_of_float32(size):
    x, z = (size * X).astype(np.float32), X[:4] + 1j * X[4:]
    got = jax.jit(Program.__call__)(Program(on_reals(lambda z: z / abs(z) + z / z[::-1]), x), x)
    assert got.dtype == np.float32
    np.testing.assert_allclose(got[:4] + 1j * got[4:], z / abs(z) + z / z[::-1], rtol=1e-5)


def test_a_complex_parameter_can_be_swept_and_differentiated():
    def size(c, x):
        return Program(lambda x: abs(c * (1 + 2j) * (x[0] + 1j * x[1])) ** 2, x)(x)

    c = np.array([-0.5, 0.25])
    got = jax.jit(jax.vmap(jax.value_and_grad(size), (0, None)))(c, np.array([3.0, 4.0]))
    np.testing.assert_allclose(got, [125 * c**2, 250 * c], rtol=1e-14)


def test_an_empty_site_has_its_own_frequency():
    """At the origin H is 2|ψ|² plus higher powers, so a vector turns by a right angle in a time of π/4."""
    system = jl.Hamiltonian(lambda q, p: (2 * (size := abs(q + 1j * p) / np.sqrt(2)) ** 2 + size**4).sum())
    turned = jl.spectrum(system, np.zeros(2), np.pi / 4, dt=np.pi / 400, integrator="rk4", basis=np.eye(2), samples=0)
    np.testing.assert_allclose(turned.basis, [[0, 1], [-1, 0]], atol=1e-7)
