"""Components of a state that wrap round."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arguments import positive, whole

#: Pairs of a component's index and its period.
Periods = tuple[tuple[int, float], ...]


def periods(wrap: Any, length: int | None = None) -> Periods:
    """What `wrap=` means: one index or several, of period 2π, or `{index: period}`. `length` is the state's."""
    if isinstance(wrap, Mapping):
        wrap = wrap.items()
    elif isinstance(wrap, str) or not isinstance(wrap, Iterable):
        wrap = () if wrap is None else (wrap,)
    found: dict[int, float] = {}
    for entry in wrap:
        given, period = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, math.tau)
        index = whole(given, "An index in wrap", least=-(2**31))
        if length is not None:
            if not -length <= index < length:
                raise ValueError(f"wrap names component {index}, but the state's components are 0 to {length - 1}.")
            index %= length
        if index in found:
            raise ValueError(f"wrap names component {index} twice. To give a period, write wrap={{index: period}}.")
        found[index] = positive(period, f"The period of component {index}")
    return tuple(sorted(found.items()))


def wrapped(x: Float[Array, "... N"], wrap: Periods) -> Float[Array, "... N"]:
    """States with each of these components reduced to [0, period)."""
    if not wrap:
        return x
    x = jnp.asarray(x)
    period = _spread(wrap, x)
    wraps, period = period > 0, np.where(period, period, 1)
    rest = x - period * jnp.floor(x / period)
    # Rounding can leave the remainder just outside either end.
    rest = jnp.where(rest < 0, rest + period, rest)
    return jnp.where(wraps, jnp.where(rest >= period, rest - period, rest), x)


def shortest(difference: Float[Array, "... N"], wrap: Periods) -> Float[Array, "... N"]:
    """Differences between states, with each angle taken the short way round."""
    if not wrap:
        return difference
    period = _spread(wrap, difference)
    return difference - period * jnp.round(difference / np.where(period, period, 1))


def _spread(wrap: Periods, x: Float[Array, "... N"]) -> np.ndarray:
    """Each component's period, or 0 if it has none, with as many axes as `x`."""
    known = dict(wrap)
    return np.array([known.get(i, 0) for i in range(x.shape[-1])], x.dtype, ndmin=x.ndim)
