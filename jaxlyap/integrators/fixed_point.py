"""Solve z = g(z) to round-off by iteration, with derivatives from the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..tracing import Count, repeat

#: Enough to reach round-off when each iteration leaves two thirds of the error.
_MOST_ITERATIONS = 100
#: About as many as a usual step needs.
_BLOCK = 12
#: The change need not fall in every iteration. It has stalled when it hasn't in this many.
_PATIENCE = 3

Solution = tuple[Array, Bool[Array, ""]]


def fixed_point(g: Callable[[Array], Array], guess: Array, *, in_blocks: bool = False) -> Solution:
    """The fixed point of a contraction, and whether it was reached. `g` may close over traced values.

    `in_blocks` is for a GPU; see `Count`.
    """
    closed = jax.make_jaxpr(g)(guess)
    jaxpr = closed.jaxpr
    return _solve(lambda z, data: jax.core.eval_jaxpr(jaxpr, data, z)[0], in_blocks, guess, list(closed.consts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(g: Callable[[Array, Any], Array], in_blocks: bool, guess: Array, data: Any) -> Solution:
    return _iterate(lambda z: g(z, data), guess, in_blocks)


@_solve.defjvp
def _solve_jvp(g: Callable[[Array, Any], Array], in_blocks: bool, primals: Any, tangents: Any) -> Any:
    guess, data = primals
    z, converged = _solve(g, in_blocks, guess, data)
    _, source = jax.jvp(lambda data: g(z, data), (data,), (tangents[1],))
    _, slope = jax.linearize(lambda z: g(z, data), z)

    def invert(operator: Callable[[Array], Array], b: Array) -> Array:
        v, solved = _iterate(lambda v: b + (v - operator(v)), b, in_blocks)
        return jnp.where(solved | ~converged, v, jnp.nan)

    change = lax.custom_linear_solve(lambda v: v - slope(v), source, invert, invert)
    return (z, converged), (change, np.zeros((), jax.dtypes.float0))


class _Progress(NamedTuple):
    z: Array
    finite: Any
    #: The least change so far, and the share of the largest element that counts as round-off once this reaches ε.
    best: Any
    slack: Any
    converged: Any


def _iterate(g: Callable[[Array], Array], guess: Array, in_blocks: bool) -> Solution:
    """Iterate until no element changes beyond its own last bits, so that the units of the elements don't matter.

    Cancellation in `g` can keep an element from settling. So, after Hairer, McLachlan and Razakarivony (2008), a change
    that has stopped falling is round-off too: the longer it has stalled, the larger it may be, up to √ε.
    """
    eps = jnp.finfo(guess.dtype).eps

    def step(_: Any, state: _Progress) -> _Progress:
        z = g(state.z)
        size, change = jnp.abs(z), jnp.abs(z - state.z)
        largest = jnp.where(change < 2 * eps * size, 0, change).max()
        slack = jnp.where(largest < state.best, eps / 8**_PATIENCE, jnp.minimum(8 * state.slack, np.sqrt(eps)))
        finite = jnp.isfinite(largest)
        converged = finite & (largest <= jnp.where(slack < eps, eps**2, slack) * size.max())
        return _Progress(z, finite, jnp.minimum(largest, state.best), slack, converged)

    start = _Progress(guess, np.True_, guess.dtype.type(np.inf), guess.dtype.type(0), np.False_)
    count = Count(_MOST_ITERATIONS, block=_BLOCK if in_blocks else None)
    end = repeat(step, start, count, unless=lambda state: state.converged | ~state.finite)
    return end.z, end.converged
