"""Push tangent vectors through a function, by the cheapest route that its Jacobian's structure allows."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..tracing import dependence, jacobian_product

#: These sizes are empirical, and affect only the speed.
#: Up to this size the whole Jacobian is formed, when there are enough vectors to share it.
_DENSE = 8
_MOST_DIAGONALS = 16
#: Neither a state up to this size nor fewer vectors than this repay a Jacobian.
_SHORT, _MANY = 16, 12


class Band(NamedTuple):
    """A Jacobian whose entries lie on a few cyclic diagonals, and a colour for each column.

    No row has two columns of one colour, so one Jacobian-vector product for each colour gives every entry.
    """

    offsets: tuple[int, ...]
    colours: tuple[int, ...]


def find_band(f: Callable[[Any], Any], x: jax.ShapeDtypeStruct) -> Band | None:
    """The band that holds the Jacobian of `f` at every `x`, or None if there is no narrow one."""
    (n,) = x.shape
    pattern = dependence(f, x, np.arange(n), most=_MOST_DIAGONALS) if n > _DENSE else None
    if pattern is None:
        return None
    rows, columns = pattern.nonzero()
    offsets = np.unique((columns - rows) % n)
    if not 0 < len(offsets) <= min(_MOST_DIAGONALS, n // 2):
        return None
    clashes = np.unique((offsets[:, None] - offsets) % n)
    colours = np.full(n, -1)
    for column in range(n):
        taken = set(colours[(column + clashes) % n].tolist())
        colours[column] = next(colour for colour in range(n) if colour not in taken)
    return Band(tuple(offsets.tolist()), tuple(colours.tolist()))


def push(
    f: Callable[[Array], Array], x: Float[Array, " n"], w: Float[Array, "n k"], band: Band | None = None
) -> tuple[Float[Array, " n"], Float[Array, "n k"]]:
    """`f(x)`, and the Jacobian of `f` at `x` times `w`."""
    n, k = w.shape
    if k == 0:
        return f(x), w
    if n <= min(k, _DENSE):
        jacobian, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        terms = map(operator.mul, jnp.unstack(jacobian[:, :, None], axis=1), jnp.unstack(w[:, None]))
        return value, functools.reduce(operator.add, terms)
    shared = jacobian_product(f, x, w) if band is None and n > _SHORT and k >= _MANY else None
    if shared is not None:
        return shared
    products = jax.vmap(lambda v: jax.jvp(f, (x,), (v,)), out_axes=(None, 0))
    if band is None or k < 2 * (max(band.colours) + 1):
        value, pushed = products(w.T)
        return value, pushed.T
    w = jax.lax.optimization_barrier(w)  # or the newest XLA computes it again for each diagonal
    colours = np.array(band.colours)
    masks = colours == np.arange(colours.max() + 1)[:, None]
    value, probes = products(masks.astype(x.dtype))

    def term(offset: int) -> Array:
        diagonal: Any = sum(map(jnp.where, np.roll(masks, -offset, 1), probes, [0] * len(masks)))
        return diagonal[:, None] * jnp.roll(w, -offset, 0)

    return value, functools.reduce(operator.add, map(term, band.offsets))
