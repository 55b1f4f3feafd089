"""Any JAX function is a model, and no plan changes an outcome."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir

import jaxlyap as jl
from tests.cases.functions import ARITHMETIC, KEY, LIBRARY, NOISE

STARTS = np.array([0.3, -0.5, 0.9]) + 0.05 * np.random.default_rng(0).uniform(-1, 1, (512, 3))


def slopes(f, x, h=1e-4):
    """The Jacobian by differences of the fourth order."""
    return np.stack(
        [(8 * (f(x + e) - f(x - e)) - f(x + 2 * e) + f(x - 2 * e)) / (12 * h) for e in h * np.eye(len(x))], -1
    )


def check(result, step, starts, tolerance=1e-8):
    """The first and last members against `step`, the whole run in NumPy, from the first axis as the one vector."""
    for i in {0, len(starts) - 1}:
        np.testing.assert_allclose(result.state[i], step(starts[i]), atol=tolerance)
        vector = slopes(step, starts[i], 1e-3)[:, 0]
        np.testing.assert_allclose(
            result.exponents[i] * result.settings["t"], np.log(np.linalg.norm(vector)), atol=1e-6
        )


def first_axis(n):
    return {"basis": np.eye(n)[:, :1], "samples": 0}


def together(table):
    return [lambda x, i=i: sum(pair[i](x) for pair in table.values()) / len(table) for i in (0, 1)]


@pytest.mark.slow
@pytest.mark.parametrize(("table", "orbits"), [(ARITHMETIC, 1), (ARITHMETIC, 64), (LIBRARY, 1), (LIBRARY, 64)])
def test_a_map(table, orbits):
    f, g = together(table)
    result = jl.spectrum(jl.Map(f), STARTS[:orbits], 2, **first_axis(3))
    check(result, lambda x: g(g(x)), STARTS[:orbits])
    assert (result.settings.backend == "native") == (table is ARITHMETIC)


@pytest.mark.slow
def test_a_map_that_is_taken_apart_only_for_many_orbits():
    f, g = ARITHMETIC["vmap of while_loop"]
    starts = np.tile(STARTS, 3)
    check(jl.spectrum(jl.Map(f), starts, 2, **first_axis(9)), lambda x: g(g(x)), starts)


FEW = {name: (ARITHMETIC | LIBRARY)[name] for name in ("vmap of while_loop", "custom_vjp", "a typed key", "apply")}
LOOPS = {name: FEW[name] for name in ("vmap of while_loop", "custom_vjp")}


@pytest.mark.slow
@pytest.mark.parametrize(("table", "orbits"), [(FEW, 1), (LOOPS, 64)])
def test_a_flow(table, orbits):
    f, g = together(table)

    def rk4(x, h=0.5):
        a = g(x)
        b = g(x + h / 2 * a)
        c = g(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + g(x + h * c))

    check(
        jl.spectrum(jl.Flow(f), STARTS[:orbits], 0.5, dt=0.5, integrator="rk4", **first_axis(3)), rk4, STARTS[:orbits]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("table", "orbits"), [(FEW, 1), (LOOPS, 64)])
def test_a_hamiltonian(table, orbits):
    """The kinetic energy has a backward rule too, since it is also differentiated forwards."""
    (f, g), kinetic = together(table), ARITHMETIC["custom_vjp"]
    system = jl.Hamiltonian(lambda q, p: f(q).sum() + kinetic[0](p).sum())

    def field(z):
        return np.concatenate([slopes(kinetic[1], z[3:], 1e-3).sum(0), -slopes(g, z[:3], 1e-3).sum(0)])

    def leapfrog(z, h=0.01):
        drift, kick = np.repeat([[1, 0], [0, 1]], 3, 1)
        z = z + h / 2 * drift * field(z)
        z = z + h * kick * field(z)
        return z + h / 2 * drift * field(z)

    starts = np.hstack([STARTS, STARTS[::-1] + 2])[:orbits]
    check(jl.spectrum(system, starts, 0.01, dt=0.01, integrator="leapfrog", **first_axis(6)), leapfrog, starts)
    np.testing.assert_allclose(system.vector_field(starts[0]), field(starts[0]), atol=1e-9)


def test_a_key_among_the_parameters(tmp_path):
    system = jl.Map(lambda x, key: x * jax.random.normal(key, (3,)), params=KEY)
    result = jl.spectrum(system, np.ones(3), 3, basis=np.eye(3), checkpoint=tmp_path / "run.ckpt")
    np.testing.assert_allclose(np.sort(result.exponents), np.sort(np.log(np.abs(NOISE))))
    result.save(tmp_path / "run.nc")


@pytest.mark.slow
def test_a_backward_rule_gives_the_jacobian_and_the_gradient_of_an_exponent():
    f, g = LIBRARY["custom_vjp of a solve"]
    np.testing.assert_allclose(jl.Flow(f).jacobian(STARTS[0]), slopes(g, STARTS[0]), atol=1e-9)
    f, g = ARITHMETIC["custom_vjp"]
    got = jax.jit(jax.grad(lambda x: jl.spectrum(jl.Map(f), x, 1, **first_axis(3)).exponents[0]))(STARTS[0])
    np.testing.assert_allclose(got, slopes(lambda x: np.log(np.linalg.norm(slopes(g, x)[:, 0])), STARTS[0]), atol=1e-6)


@jax.custom_vjp
def clipping(x):
    return x


clipping.defvjp(lambda x: (x, None), lambda _, cotangent: (jnp.clip(cotangent, -5, 5),))


@pytest.mark.parametrize(
    "backward",
    [
        lambda g: g / jnp.linalg.norm(g),
        lambda g: jnp.where(g > 0, g, 0),
        lambda g: io_callback(np.positive, jax.ShapeDtypeStruct(g.shape, g.dtype), g, ordered=True),
    ],
    ids=["normalised", "masked", "an ordered callback"],
)
def test_any_backward_rule_gives_a_force(backward):
    f = jax.custom_vjp(lambda q: q)
    f.defvjp(lambda q: (q, None), lambda _, g: (backward(g),))
    system = jl.Hamiltonian(lambda q, p: p @ p / 2 + f(q).sum())
    assert jax.eval_shape(lambda x: jax.jvp(lambda x: system.right_side(x, 0.0), (x,), (x,)), np.ones(2))[1].size == 2


def test_a_nonlinear_backward_rule_serves_for_a_force_and_is_otherwise_explained():
    with pytest.raises(TypeError, match=r"isn't linear in the cotangent.*jax\.custom_jvp"):
        jl.spectrum(jl.Map(lambda x: clipping(x) / 2), 1.0, 2)
    saddle = jl.Hamiltonian(lambda q, p: (p @ p - (clipping(q) ** 2).sum()) / 2)
    np.testing.assert_allclose(jl.spectrum(saddle, [0.1, 0.0], 1, dt=0.05, basis=[[1], [1]]).exponents, [1], atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxlyap.LyapunovWarning")
@pytest.mark.parametrize("orbits", [511, 512])
def test_a_written_zero_times_nan_is_nan_for_any_number_of_orbits(orbits):
    starts = np.where(np.arange(orbits)[:, None] % 2, 1.0, np.full(10, 100.0))
    result = jl.spectrum(jl.Map(lambda x: 0.5 * x + 0.0 * jnp.log(x - 9)), starts, 2, k=1, samples=0)
    np.testing.assert_array_equal(result.status, np.where(starts[:, 0] < 9, jl.Status.NOT_FINITE, jl.Status.OK))
    np.testing.assert_allclose(result.exponents[::2], np.log(0.5))


def broken(*_, **__):
    raise RuntimeError("unforeseen")


def test_what_cant_be_batched_runs_in_turn():
    two = Primitive("two")
    two.def_abstract_eval(lambda aval: aval)
    mlir.register_lowering(two, mlir.lower_fun(lambda x: jnp.full_like(x, 2), multiple_results=False))

    def f(x):
        return x / two.bind(lax.stop_gradient(x))

    np.testing.assert_allclose(jl.spectrum(jl.Map(f), STARTS[:16], 2, k=1).exponents, np.log(0.5))


def test_the_users_own_error_is_raised():
    f = jax.custom_jvp(lambda x: x / 2)
    f.defjvp(broken)
    with pytest.raises(RuntimeError, match="unforeseen"):
        jl.spectrum(jl.Map(f), STARTS[0], 2)
    g = jax.custom_vjp(lambda x: x / 2)
    g.defvjp(lambda x: (x / 2, None), broken)
    with pytest.raises(RuntimeError, match="unforeseen"):
        jl.spectrum(jl.Map(g), STARTS[0], 2)
