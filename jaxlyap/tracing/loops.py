"""Loops whose length is data."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Integer

Carry = TypeVar("Carry")

#: A loop up to this long keeps every iteration's carry for the reverse pass; a longer one is cut into segments.
_ONE_LEVEL = 256


class Count(NamedTuple):
    """How often a loop runs: `n` times, which may be traced.

    Reverse-mode derivatives need a bound known when tracing, `most`. Without one the loop compiles once for every `n`.
    """

    n: Integer
    most: int | None = None


def repeat(
    body: Callable[[Integer, Carry], Carry], carry: Carry, count: Count, unless: Callable[[Carry], Flag] | None = None
) -> Carry:
    """Apply `body(i, carry)` for i = 0, 1, ..., `count.n` - 1, stopping early once `unless(carry)` holds.

    With a bound this is a `lax.scan` that recomputes on the reverse pass, so that its memory grows as
    the square root of the bound.
    """
    n, most = count
    if most is None:
        if unless is None:
            return lax.fori_loop(0, n, body, carry)
        goes_on = lambda state: (state[0] < n) & ~unless(state[1])  # noqa: E731
        return lax.while_loop(goes_on, lambda state: (state[0] + 1, body(*state)), (0, carry))[1]

    def scan(step: Callable[[Integer, Carry], Carry], carry: Carry, first: Integer, stride: int, length: int) -> Carry:
        def guarded(carry: Carry, i: Integer) -> tuple[Carry, None]:
            wanted = i < n if unless is None else (i < n) & ~unless(carry)
            return lax.cond(wanted, step, lambda _, carry: carry, i, carry), None

        if length == 1:
            return guarded(carry, first)[0]
        places = first + stride * jnp.arange(length, dtype=first.dtype)
        return lax.scan(jax.checkpoint(guarded, prevent_cse=False), carry, places)[0]

    if most <= _ONE_LEVEL:
        return scan(body, carry, jnp.zeros_like(n), 1, most)
    inner = math.isqrt(most)
    return scan(lambda first, c: scan(body, c, first, 1, inner), carry, jnp.zeros_like(n), inner, -(-most // inner))
