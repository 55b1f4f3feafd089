"""Rearrangements, products and indexing with random shapes and dimension numbers, against XLA."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.backends.building import Build, assert_as_xla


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
    for seed in range(5):
        check(form, seed)
