"""A program rewritten for a CPU's lanes or registers computes what it does as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlyap.tracing import equations, in_lanes, scalarise
from jaxlyap.tracing.rewrites import folds

X = np.random.default_rng(0).uniform(0.1, 2, (8, 3))
SHARED = np.array([0.3, 1.1, 0.7])


def own_lengths(a, x):
    count, x = lax.while_loop(lambda s: s[1].sum() < 20, lambda s: (s[0] + 1, s[1] * (1 + a)), (0, x))
    return count, x


def own_and_shared_lengths(a, x):
    inner = lambda i, x: lax.fori_loop(0, (3 * x[0]).astype(int) % 4, lambda j, y: y + a * j + i, x)  # noqa: E731
    return lax.fori_loop(0, (10 * a[0]).astype(int), inner, x)


def branches(a, x):
    return lax.switch((1.5 * x[0]).astype(int), [lambda: a, lambda: jnp.sin(x), lambda: x[::-1] ** 1.5])


def rows(a, x):
    def step(carry, row):
        return (carry[1] + row[0], jnp.cos(carry[0]) * row[1], carry[2] + 1), (carry[0], row[0])

    return lax.scan(step, (a[0], a[1], 0), (a, x), reverse=True)


def short_scan(a, x):
    return lax.scan(lambda c, row: (jnp.sin(c[::-1]) * row + x, None), a, np.arange(1.0, 6))[0]


def moves(a, x):
    grid = jnp.outer(x, a)
    joined = jnp.concatenate([grid.T.ravel(), jnp.pad(x, 1), jnp.roll(a * x, 1)])
    return joined, grid.max(0), (grid > 1).any(), jnp.clip(grid, a[0], x[1]), jnp.where(x[0] > 1, a, x), a[x.argmax()]


@pytest.mark.parametrize("scalar", [False, True], ids=["arrays", "scalars"])
@pytest.mark.parametrize("f", [own_lengths, own_and_shared_lengths, branches, rows, short_scan, moves])
def test_it_equals_the_program_as_written(f, scalar):
    expected, g = jax.tree.leaves(jax.jit(jax.vmap(f, (None, 0), -1))(SHARED, X)), scalarise(f) if scalar else f
    together, alone = jax.jit(in_lanes(g, len(X)))(SHARED, X.T), jax.jit(in_lanes(g, None, folds=True))(SHARED, X[0])
    for wanted, many, one in zip(expected, jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(many, wanted, rtol=1e-14)
        np.testing.assert_allclose(one, wanted[..., 0], rtol=1e-14)


def test_a_short_scan_of_scalars_is_folded():
    program = jax.make_jaxpr(in_lanes(scalarise(short_scan), None, folds=True))(SHARED, X[0])
    assert {"reduce", "scan"} & {eqn.primitive.name for eqn in equations(program.jaxpr)} == {"reduce"}


def test_a_fold_in_another_order_gives_nan(monkeypatch):
    reduce = lax.reduce
    monkeypatch.setattr(lax, "reduce", lambda operands, *rest: reduce([a[::-1] for a in operands], *rest))
    assert np.isnan(folds.fold(lambda carry, row: [2 * carry[0] + row[0]], [1.0], [np.arange(4.0)], 4)[0])
    assert not folds.can_fold.__wrapped__()
