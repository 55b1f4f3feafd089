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
#: It is an estimate, and trades memory against one more pass.
_ONE_LEVEL = 256


class Count(NamedTuple):
    """How often a loop runs: `n` times, which may be traced.

    Reverse-mode derivatives need a bound known when tracing, `most`. Without one the loop compiles once for every `n`.

    A GPU stops for the host at each test of a loop whose length isn't known, so there turns come in blocks of a known
    length, and those that aren't wanted are computed and dropped. If `n` is `within` one block, there is no test.
    """

    n: Integer
    most: int | None = None
    block: int | None = None
    within: bool = False


def repeat(
    body: Callable[[Integer, Carry], Carry], carry: Carry, count: Count, unless: Callable[[Carry], Flag] | None = None
) -> Carry:
    """Apply `body(i, carry)` for i = 0, 1, ..., `count.n` - 1, stopping early once `unless(carry)` holds.

    With a bound this is a `lax.scan` that recomputes on the reverse pass, so that its memory grows as
    the square root of the bound.
    """
    n, most, block, within = count

    def wanted(i: Integer, carry: Carry) -> Flag:
        return i < n if unless is None else (i < n) & ~unless(carry)

    def turns(first: Integer, carry: Carry) -> Carry:
        if not block or (block == 1 and not within):
            return body(first, carry)

        def turn(i: Integer, carry: Carry) -> Carry:
            keep = wanted(first + i, carry)
            return jax.tree.map(lambda new, old: jnp.where(keep, new, old), body(first + i, carry), carry)

        return lax.fori_loop(0, block, turn, carry, unroll=block == 1)

    if most is None:
        if block and within:
            return turns(jnp.zeros_like(n), carry)
        if unless is None and not block:
            return lax.fori_loop(0, n, body, carry)
        return lax.while_loop(lambda s: wanted(*s), lambda s: (s[0] + (block or 1), turns(*s)), (0, carry))[1]

    def scan(step: Callable[[Integer, Carry], Carry], carry: Carry, first: Integer, stride: int, length: int) -> Carry:
        def guarded(carry: Carry, i: Integer) -> tuple[Carry, None]:
            return lax.cond(wanted(i, carry), step, lambda _, carry: carry, i, carry), None

        if length == 1:
            return guarded(carry, first)[0]
        places = first + stride * jnp.arange(length, dtype=first.dtype)
        return lax.scan(jax.checkpoint(guarded, prevent_cse=False), carry, places)[0]

    if most <= _ONE_LEVEL:
        return scan(body, carry, jnp.zeros_like(n), 1, most)
    inner = math.isqrt(most)
    return scan(lambda first, c: scan(body, c, first, 1, inner), carry, jnp.zeros_like(n), inner, -(-most // inner))
