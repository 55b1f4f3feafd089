"""An array's tangent as a sum of terms, each a coefficient times an element of a source.

The sources are the argument's tangent and any others that were computed for every vector. Their elements are numbered
in one sequence, the columns. Which column a term reads is known while tracing, and only its coefficient is traced.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...arrays import AnyArray
from ..interpret import is_constant
from .linear import compact, staged


class Layer(NamedTuple):
    """One term for each element of an array. Where there is none, the column is -1 and the coefficient 0."""

    columns: np.ndarray
    coefficients: AnyArray


class Pile(NamedTuple):
    """Terms that were summed over, each with the flat place of the element that it belongs to, or -1."""

    rows: np.ndarray
    columns: np.ndarray
    coefficients: AnyArray


class Tangent(NamedTuple):
    """The sum of layers, which have the array's shape and give no element a column twice, and of piles."""

    layers: Sequence[Layer] = ()
    piles: Sequence[Pile] = ()

    def size(self) -> int:
        """How many terms it has."""
        return sum(layer.columns.size for layer in self.layers) + sum(pile.columns.size for pile in self.piles)

    def piled(self) -> list[Pile]:
        """All of it, as piles."""
        return [*map(as_pile, self.layers), *self.piles]


def as_pile(layer: Layer) -> Pile:
    """The same terms."""
    return Pile(np.arange(layer.columns.size).reshape(layer.columns.shape), *layer)


def sent(piles: Iterable[Pile], targets: np.ndarray) -> list[Pile]:
    """Piles whose element i goes to the place `targets[i]`, or is dropped if that is -1."""
    moved = (pile._replace(rows=np.append(targets, -1)[pile.rows]) for pile in piles)
    return [pile for pile in moved if (pile.rows >= 0).any()]


def either(name: str, *values: AnyArray) -> AnyArray:
    """NumPy's or JAX's function of this name, so that coefficients stay constants as long as they can."""
    if not all(map(is_constant, values)):
        return getattr(jnp, name)(*map(staged, values))
    with np.errstate(all="ignore"):
        return getattr(np, name)(*values)


def merged(groups: Iterable[Sequence[Layer]]) -> list[Layer]:
    """The sum of several tangents' layers.

    Terms of one column are added here, before anything multiplies them. A particle's distance from itself then has a
    slope of exactly 0, however steep the force is there.
    """
    total: list[Layer] = []
    for group in groups:
        if not total:
            total = [layer for layer in group if (layer.columns >= 0).any()]
            continue
        for layer in group:
            left = layer.columns >= 0
            for i, old in enumerate(total):
                same = left & (old.columns == layer.columns)
                if same.any():
                    total[i], left = _added(old, layer, same), left & ~same
            if left.any():
                free = next((i for i, old in enumerate(total) if (old.columns[left] < 0).all()), None)
                if free is None:
                    total.append(only(layer, left))
                else:
                    total[free] = _added(total[free], layer, left)
    return total


def only(layer: Layer, kept: np.ndarray) -> Layer:
    """A layer without its other terms."""
    if (kept | (layer.columns < 0)).all():
        return layer
    zero = np.zeros((), layer.coefficients.dtype)
    return Layer(np.where(kept, layer.columns, -1), either("where", compact(kept), layer.coefficients, zero))


def _added(old: Layer, new: Layer, where: np.ndarray) -> Layer:
    coefficients = either("add", old.coefficients, only(new, where).coefficients)
    return Layer(np.where(where, new.columns, old.columns), coefficients)
