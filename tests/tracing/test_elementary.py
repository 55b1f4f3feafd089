"""The functions that replace JAX's own on a CPU, against NumPy's in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.engine.hardware import xla
from jaxlyap.tracing import equations, in_lanes
from jaxlyap.tracing.rewrites import elementary

RANDOM = np.random.default_rng(0)
SIZES = 10.0 ** RANDOM.uniform(-300, 308, 50_000)
QUARTERS = np.pi / 2 * np.rint(10 ** RANDOM.uniform(0, 9, 50_000))
ANGLES = np.concatenate([SIZES, QUARTERS, QUARTERS + np.pi / 4, 10 ** RANDOM.uniform(-2, 9, 200_000), [0, 2.0**27]])
ODD = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -1.0, 1.0, 2.0])


def ulps(found, exact):
    return float((np.abs(np.asarray(found) - exact) / np.spacing(np.abs(exact).astype(float))).max())


@pytest.mark.parametrize("branch", [True, False])
def test_sines_and_cosines(branch):
    x = np.append(ANGLES, -ANGLES)
    sine, cosine = jax.jit(lambda x: elementary.sine_and_cosine(x, branch=branch))(x)
    assert ulps(sine, np.sin(x.astype(np.longdouble))) <= 2
    assert ulps(cosine, np.cos(x.astype(np.longdouble))) <= 2


def test_logarithms():
    x = np.concatenate([SIZES, RANDOM.uniform(0.3, 3, 100_000), 1 + RANDOM.normal(size=1000) * 1e-9])
    assert ulps(jax.jit(elementary.logarithm)(x), np.log(x.astype(np.longdouble))) <= 1


@pytest.mark.parametrize("exponent", sorted(elementary.EXPONENTS))
def test_powers(exponent):
    x = 10 ** (RANDOM.uniform(-300, 300, 50_000) / max(1, abs(exponent)))
    assert ulps(jax.jit(lambda x: elementary.power(x, exponent))(x), x.astype(np.longdouble) ** exponent) <= 2


FUNCTIONS = {"sin": jnp.sin, "cos": jnp.cos, "log": jnp.log}
FUNCTIONS |= {f"power {y}": lambda x, y=y: x**y for y in (-1.5, -1.0, 0.5, 2.5, 3.0)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_special_values_and_derivatives_are_jaxs(name):
    def with_slopes(_, x):
        f = FUNCTIONS[name]
        return f(x), jax.jacfwd(f)(x), jax.grad(jax.grad(f))(x)

    found = jax.jit(xla.fuse(in_lanes(with_slopes, len(ODD))))(None, ODD)
    np.testing.assert_allclose(found, jax.vmap(with_slopes, (None, 0))(None, ODD), rtol=1e-15)


def test_they_are_used():
    program = jax.make_jaxpr(in_lanes(lambda _, x: jnp.log(x) + x**-1.5, 8))(None, ODD)
    assert not {"log", "pow"} & {eqn.primitive.name for eqn in equations(program.jaxpr)}


@pytest.mark.parametrize("count", [1, 40])
def test_a_pendulum_far_wound_up(count):
    """Small swings about a rest position beyond the range of the fast reduction, beside others that are within it."""
    rest = 2 * np.pi * np.resize([4e7, 0], count)
    pendulum = jl.Hamiltonian(lambda q, p: p @ p / 2 - jnp.cos(q[0]))
    result = jl.trajectory(pendulum, np.stack([rest + 1e-2, 0 * rest], 1), 2, dt=0.1, integrator="srkn14a")
    np.testing.assert_allclose(result.states[:, -1, 0] - rest, 1e-2 * np.cos(2), atol=1e-6)
