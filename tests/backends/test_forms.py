"""Rearrangements, products and indexing with random shapes and dimension numbers, against XLA and NumPy."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backends.building import Build, assert_as_xla, compiled, traced


def rearranged(rng, x, y):
    """Two arrays joined, after some moves with arithmetic between them."""
    for _ in range(rng.randint(1, 5)):
        axis, order = rng.randrange(x.ndim), rng.sample(range(x.ndim), x.ndim)
        other, kind = jnp.resize(y, x.shape), rng.randrange(8)
        if kind == 0:
            x = x.transpose(order) if rng.random() < 0.5 else lax.reshape(x, x.shape, order)
        elif kind == 1:
            x = lax.concatenate(rng.sample([x, other], 2), axis)
        elif kind == 2:
            x = lax.pad(
                x, y.ravel()[0], [(rng.randint(0, 2), rng.randint(-1, 1), rng.randint(0, 3) // 3) for _ in order]
            )
        elif kind == 3:
            x = lax.slice_in_dim(x, rng.randint(0, x.shape[axis] // 2), None, rng.randint(1, 3), axis)
        elif kind == 4:
            x = sum(rng.randint(-2, 2) * jnp.roll(x, rng.randint(-9, 9), rng.choice(order)) for _ in range(3))
        elif kind == 5:
            x = x - rng.choice([jnp.sum, jnp.max])(x, axis, keepdims=True, initial=0)
        elif kind == 6:
            x = jnp.where(jnp.flip(x > 0, axis), x, other)
        else:
            x = jnp.roll(x.astype(np.int8), 1, axis).astype(np.float32) + jnp.cumsum(x, axis)
        x = x.astype(y.dtype) if x.size else y
    return x


def multiplied(rng, x, y):
    axes = rng.sample(range(x.ndim), rng.randint(0, x.ndim))
    shape = [x.shape[axis] for axis in axes] + [rng.randint(1, 3)]
    order, batch = rng.sample(range(len(shape)), len(shape)), rng.randint(0, len(axes))
    theirs = [order.index(i) for i in range(len(axes))]
    y = jnp.resize(y, tuple(shape)).transpose(order)
    return lax.dot_general(x, y, ((axes[batch:], theirs[batch:]), (axes[:batch], theirs[:batch])))


def indexed(rng, x, y):
    """NumPy's indexing, and its transpose. Under `vmap` it has batching dimensions."""
    some, mode = rng.choice([(), (1,), (3,), (9,), (2, 3)]), rng.choice(["clip", "fill"])
    kinds, is_mapped = [rng.randrange(5) for _ in x.shape], x.ndim > 1 and rng.random() < 0.5
    how, axis = rng.choice(["add", "max", "min"]), rng.randrange(x.ndim)
    known = np.random.default_rng(rng.getrandbits(32)).integers(-3, 9, some)

    def both(x, y):
        own = jnp.resize(y, some).astype(np.int32)
        index = tuple([own, own // 2, known, slice(None), slice(1, None, 2)][kind] for kind in kinds[: x.ndim])
        read = x.at[index].get(mode=mode, fill_value=5)
        starts = [y.ravel()[i % y.size].astype(np.int32) for i in range(x.ndim)]
        window = lax.dynamic_slice(x, starts, [-(-n // 2) for n in x.shape])
        updated = lax.dynamic_update_slice(x, window + 1, starts[::-1])
        return read, getattr(x.at[index], how)(2 * read - 1, mode=mode), updated

    return jax.vmap(both, (axis, 0))(x, jnp.resize(y, (x.shape[axis], 7))) if is_mapped else both(x, y)


def check(form, seed):
    rng, data = random.Random(seed), np.random.default_rng(seed)
    lengths = rng.choice([[[9, 31, 64, 130]], [[1, 3, 8, 13], [2, 5, 16, 17]], [[1, 2, 3, 4, 7]] * 3])
    shapes = [rng.choice(some) for some in lengths], [rng.choice([1, 5, 24, 37])]
    dtype, owned = rng.choice([np.float64, np.int32]), rng.choice([[True, True], [True, False], [False, True]])
    arguments = [data.integers(-9, 10, [5] * own + s).astype(dtype) for s, own in zip(shapes, owned, strict=True)]
    builds = [Build(1, 1, 4), Build(7, 1, 8), Build(7, 4), Build(256, 8)]
    assert_as_xla(lambda *given: form(random.Random(seed), *given), arguments, builds, owned)


@pytest.mark.parametrize("form", [rearranged, multiplied, indexed])
def test_random_forms(form):
    for seed in range(3):
        check(form, seed)


def check_against_numpy(function, arguments, owned, seed):
    members = ([x[i] if own else x for x, own in zip(arguments, owned, strict=True)] for i in range(5))
    with np.errstate(invalid="ignore"):
        expected = [np.stack(column) for column in zip(*(function(np, *member) for member in members), strict=True)]
    closed = traced(lambda *given: function(jnp, *given), arguments, owned)
    for build in (Build(7, 1, 4), Build(7, 1, 8), Build(24, 4)):
        for result, wanted in zip(compiled(closed, owned, build)(arguments, 5), expected, strict=True):
            np.testing.assert_array_equal(result, wanted, f"seed {seed}, {build}")


def check_views(seed):
    """Several views in one sweep, each a pattern of runs and repeats that goes on at some stride."""
    rng = np.random.default_rng(seed)
    length, dtype = rng.integers(9, 200), rng.choice(["f8", "f4", "i2", "i1"])

    def places():
        pattern = np.cumsum(rng.choice([1, 1, 1, 1, 1, 0, -1, -2, 3, 11], rng.choice([2, 3, 4, 5, 8, 11, 16])))
        return (rng.integers(99) + pattern + rng.integers(-3, 20) * np.arange(length)[:, None]).ravel()[:length] % 250

    views = [places() for _ in range(rng.integers(1, 5))]

    def function(numpy, x, y):
        parts = [numpy.concatenate([x, y])[view] for view in views]
        return parts[0], sum(parts[1:], parts[0]) * parts[-1]

    check_against_numpy(function, [rng.integers(-9, 9, (5, n)).astype(dtype) for n in (131, 119)], [True, True], seed)


def check_products(seed):
    """A NaN must reach its own row or column, and not those beside it in memory."""
    rng = np.random.default_rng(seed)
    lengths = rng.choice([1, 1, 2]), *rng.choice([1, 1, 2, 3, 5, 8, 9, 17, 33], 2), rng.choice([9, 16, 17, 23, 40])
    sizes, dtype = dict(zip("bijk", lengths, strict=True)), rng.choice(["f8", "f4"])
    left, right, result = ("".join(rng.permutation(list(axes))) for axes in ("bik", "bkj", "bij"))
    owned = [[True, True], [True, False], [False, True]][rng.integers(3)]
    shapes = [[5] * own + [sizes[axis] for axis in axes] for axes, own in zip((left, right), owned, strict=True)]
    arguments = [rng.integers(-9, 10, shape).astype(dtype) for shape in shapes]
    for x in arguments:
        x.flat[rng.integers(x.size)] = np.nan
    axes = tuple(rng.permutation(3)[: rng.integers(1, 4)].tolist())

    def function(numpy, x, y):
        return numpy.einsum(f"{left},{right}->{result}", x, y), x.sum(axes), y.sum(right.index("k"))

    check_against_numpy(function, arguments, owned, seed)


@pytest.mark.parametrize("check", [check_views, check_products])
def test_random_views_and_products(check):
    for seed in range(10):
        check(seed)


def test_the_rows_of_a_while_loop_under_vmap_stop_apart():
    def doubled(row):
        return lax.while_loop(lambda c: c[1].sum() < 200, lambda c: (c[0] + 1, 2 * jnp.roll(c[1], 1)), (0, row))

    rows = np.random.default_rng(0).integers(1, 9, (11, 9, 3)) ** 2.0
    assert_as_xla(jax.vmap(doubled), [rows], [Build(longest, lanes) for longest in (1, 256) for lanes in (1, 8)])
