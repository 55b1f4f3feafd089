"""Work out a formula of per-orbit arrays, such as an error bar, which is written once for NumPy and for JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..hardware.primitive import over_members
from ..plan import Plan

#: The arrays of so many members stay in the cache.
_SLAB = 2**12


def on_values(f: Callable[..., Any], members: int, *arguments: Any) -> Any:
    """NumPy is slow along a short last axis, so a large ensemble goes in slabs whose members lie next to each other."""
    if members <= _SLAB:
        return f(*arguments)

    def slab(first: int, leaf: Any) -> Any:
        return np.asfortranarray(leaf[first : first + _SLAB]) if _is_per_orbit(leaf) else leaf

    parts = [f(*jax.tree.map(functools.partial(slab, first), arguments)) for first in range(0, members, _SLAB)]
    return jax.tree.map(lambda *slabs: np.concatenate(slabs), *parts)


def on_tracers(f: Callable[..., Any], *arguments: Any) -> Any:
    """As one operation. Under `grad`, JAX would compile each step on its own, and derivatives that nobody reads."""
    leaves, structure = jax.tree.flatten(arguments)
    numbers = tuple(None if _is_per_orbit(leaf) else leaf for leaf in leaves)
    return over_members(_OfOne(f, structure, numbers), (), list(filter(_is_per_orbit, leaves)))[0]


def _is_per_orbit(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


@dataclasses.dataclass(frozen=True)
class _OfOne:
    """A formula for an ensemble of one. Its plain `numbers` have None in the place of each array."""

    f: Callable[..., Any]
    structure: Any
    numbers: tuple[Any, ...]

    def __call__(self, plan: Plan, shared: tuple[()], own: list[Any]) -> Any:
        arrays = iter(own)
        leaves = [next(arrays)[None] if number is None else number for number in self.numbers]
        return jax.tree.map(lambda result: result[0], self.f(*jax.tree.unflatten(self.structure, leaves)))
