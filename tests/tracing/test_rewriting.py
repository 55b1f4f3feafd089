"""`scalarise` and `dependence` against JAX's own evaluation and Jacobians, on one table of functions."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlyap.tracing import dependence, equations, index_out_of_bounds, scalar_cost, scalarise, seeded

X = np.array([0.3, -1.2, 0.7, 2.1, -0.4, 1.5])
MATRIX = np.random.default_rng(0).normal(size=(6, 6))
PLACES = np.array([4, 0, 0, 5])

#: Functions that are followed element by element.
FOLLOWED = {
    "slices": lambda x: jnp.concatenate([x[::-2] * x[:3], jnp.roll(x, 2)[1:], jnp.tile(x[:2], 2)]),
    "pads": lambda x: lax.pad(x, x[2], [(-1, 2, 1)]) ** 2,
    "shapes": lambda x: (x.reshape(2, 3).T[:, :, None] * x[None, None, :2]).sum(1).ravel(),
    "indices": lambda x: x[PLACES] * x[-1],
    "the gradient of indices": jax.grad(lambda x: (x[PLACES] ** 3).sum()),
    "updates": lambda x: x.at[1].set(x[3] ** 2).at[PLACES].add(jnp.sin(x[:4])),
    "products": lambda x: jnp.einsum("bi,bj->bij", x.reshape(2, 3), x.reshape(2, 3)).ravel(),
    "contractions": lambda x: (x.reshape(3, 2) @ x[:2]) * x[2],
    "choices": lambda x: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), jnp.clip(x, -2, 1)),
    "custom rules": lambda x: jax.nn.softplus(x) + jax.nn.relu(x),
    "integers": lambda x: x * (jnp.arange(6) % 4 + 1) ** 2 / (jnp.arange(6) // 2 + 1),
}
#: Functions whose dependence is overestimated, mostly by an operation that is taken to couple all that enters it.
OTHERS = {
    "reductions": lambda x: jnp.stack([x.max(), x[:3].prod(), x[2:].min(), (x > 0).all() * x[0]]),
    "multiples": lambda x: jnp.concatenate([x / 2 + 0.5 * x + 3 * (-2 * x[::-1]), 2 * x + -2 * x]),
    "a matrix": lambda x: jnp.tanh(MATRIX @ x),
    "a solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "an FFT": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    "a sort and a running sum": lambda x: jnp.cumsum(jnp.sort(x)),
    "an index that is data": lambda x: x[jnp.argmax(x)] * x,
    "a scan": lambda x: jnp.append(*lax.scan(lambda c, v: (jnp.sin(c * v), c[0]), x[:2], x, reverse=True)),
    "a while loop": lambda x: lax.while_loop(lambda v: v @ v < 100, lambda v: 2 * v + x[::-1], x),
    "a branch": lambda x: lax.cond(x[0] > 0, lambda: jnp.roll(x, 1) ** 2, lambda: jnp.zeros(6)),
    "vmap of a while loop": jax.vmap(lambda v: lax.while_loop(lambda u: u * u < 9, lambda u: 2 * u, v)),
    "a function applied in place": lambda x: x * jnp.ones(6).at[PLACES].apply(jnp.sin),
    "a branch by platform": lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    "a product of flags": lambda x: x * ((x > 0) @ (x > 2)),
    "a large array": lambda x: jnp.sin(x[:, None] * jnp.arange(100.0)[None]).sum(1),
}
FUNCTIONS = FOLLOWED | OTHERS


@pytest.mark.parametrize("case", FUNCTIONS)
def test_scalarising_keeps_the_values_and_dependence_misses_nothing(case, caplog):
    caplog.set_level("DEBUG", "jaxlyap")
    f = FUNCTIONS[case]
    states = np.stack([X, -X])
    scalar, plain, jacobian = jax.jit(jax.vmap(lambda x: (scalarise(f)(x), f(x), jax.jacfwd(f)(x))))(states)
    np.testing.assert_allclose(scalar, plain, rtol=1e-13, atol=1e-14)
    pattern, seen = dependence(f, X, np.arange(6)).toarray(), (np.asarray(jacobian) != 0).any(0)
    assert (pattern == seen).all() if case in FOLLOWED else (pattern >= seen).all()
    assert not [record for record in caplog.records if record.name.startswith("jaxlyap")]


@pytest.mark.parametrize(
    "f",
    [
        pytest.param(lambda x: 0.0 * jnp.log(x), id="a factor"),
        pytest.param(lambda x: 0 / (x - x[0]), id="a numerator"),
        pytest.param(lambda x: np.eye(6)[:1] @ jnp.log(x), id="in a matrix"),
        pytest.param(jax.grad(lambda x: jnp.sqrt(x)[0]), id="a cotangent"),
        pytest.param(jax.jacfwd(lambda x: jnp.sqrt(((y := seeded(x)) - y[0]) ** 2)), id="a tangent"),
        pytest.param(jax.jacfwd(lambda x: jnp.sqrt(jnp.pad(seeded(x) ** 2, 1))), id="padding"),
    ],
)
def test_scalarising_keeps_a_nan_that_a_zero_multiplies(f):
    """Of a Jacobian, it is the product with a vector that counts."""
    scalar, plain = (np.reshape(y, (len(y), -1)).sum(1) for y in jax.jit(lambda x: (scalarise(f)(x), f(x)))(X))
    assert np.isnan(plain).any()
    np.testing.assert_allclose(scalar, plain)


def test_the_zeros_of_a_jacobian_cost_nothing():
    jaxpr = jax.make_jaxpr(scalarise(jax.jacfwd(lambda x: jnp.sin(seeded(x)))))(X).jaxpr
    assert "mul" not in {eqn.primitive.name for eqn in equations(jaxpr)}


def test_a_program_that_cant_be_read_is_dense_and_in_bounds(monkeypatch):
    for name in ("derivatives.dependence", "bounds"):
        monkeypatch.setattr(importlib.import_module(f"jaxlyap.tracing.{name}"), "interpret", None)
    assert dependence(jnp.sin, X, np.arange(6)) is None
    assert index_out_of_bounds(jax.make_jaxpr(jnp.sin)(X)) is None


def test_scalarising_leaves_no_array_code_in_a_gradient():
    f = jax.grad(lambda x: x[0] ** 2 * x[1] + (x[PLACES] ** 3).sum())
    before, after = ({eqn.primitive.name for eqn in equations(jax.make_jaxpr(g)(X).jaxpr)} for g in (f, scalarise(f)))
    assert {"gather", "scatter-add"} <= before
    assert not after & {"gather", "scatter-add", "pad", "reduce_sum"}


def test_scalarising_keeps_pytrees_and_types():
    def f(tree):
        return {"empty": tree["w"] * 2, "flag": (tree["x"] > 0).any(), "x": tree["x"] / 2, "one": jnp.ones(2, int)}

    tree = {"x": X.astype("float32"), "w": np.zeros((6, 0))}
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), jax.jit(scalarise(f))(tree), f(tree))


def test_the_cost_counts_arithmetic_but_not_moves():
    assert scalar_cost(jax.make_jaxpr(lambda x: jnp.sin(MATRIX @ x[::-1]))(X).jaxpr) == 2 * 36 + 6


def test_dependence_groups_by_label_and_gives_up_when_dense():
    pattern = dependence(lambda x: x[:3] * x[1:4], X, np.array([0, 0, 1, 1, 2, 2]))
    assert pattern.toarray().tolist() == [[True, False, False], [True, True, False], [False, True, False]]
    assert dependence(lambda x: x * x.sum(), X, np.arange(6), most=5) is None
