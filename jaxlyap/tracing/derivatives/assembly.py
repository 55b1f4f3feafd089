"""Multiply a tangent's terms out for all vectors: as a matrix product where they are dense, else row by row."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays import AnyArray
from ..interpret import is_constant
from ..primitives import Aval
from .linear import compact, staged
from .terms import Layer, Pile, Tangent, as_pile, only

#: A rough estimate of the multiplications that a matrix product makes in the time that a loop over rows makes one.
PRODUCT_SPEED = 10


class Sources:
    """Arrays with a column for each vector, whose rows are numbered in one sequence."""

    def __init__(self, w: AnyArray) -> None:
        self.arrays, self.starts = [w], [0, len(w)]
        #: The tangent of the argument.
        self.first = Tangent([Layer(np.arange(len(w)), np.ones(len(w), w.dtype))])
        #: The operations on each vector that their products have taken.
        self.work = 0
        #: Whether one of them is a product of two matrices.
        self.dense = False

    def add(self, vectors: AnyArray) -> Tangent:
        """Take in the tangents `(..., k)` of an array.

        An element that isn't finite may yet be dropped, as by a `where`, which only makes its coefficient 0. So its NaN
        is kept in the coefficient.
        """
        finite, start = jnp.isfinite(vectors[..., 0]), self.starts[-1]
        self.arrays.append(jnp.where(finite[..., None], vectors, 0).reshape(-1, vectors.shape[-1]))
        self.starts.append(start + finite.size)
        coefficients = jnp.where(finite, jnp.ones((), vectors.dtype), np.nan)
        return Tangent([Layer(start + np.arange(finite.size).reshape(finite.shape), coefficients)])

    def product(self, tangent: Tangent, aval: Aval) -> AnyArray:
        """A tangent for every vector, as `(..., k)`."""
        k = self.arrays[0].shape[1]
        if not aval.size:
            return jnp.zeros((*aval.shape, k), aval.dtype)
        parts: list[tuple[int, AnyArray]] = []
        for array, start in zip(self.arrays, self.starts, strict=False):
            own = functools.partial(_counted_from, start, len(array))
            layers = [only(layer, own(layer.columns) >= 0) for layer in tangent.layers if own(layer.columns).max() >= 0]
            layers = [Layer(own(layer.columns), layer.coefficients) for layer in layers]
            piles = [pile._replace(columns=np.where(pile.rows >= 0, own(pile.columns), -1)) for pile in tangent.piles]
            parts += self._parts(layers, [pile for pile in piles if pile.columns.max() >= 0], array)
        edges = sorted({0, aval.size, *(edge for first, part in parts for edge in (first, first + len(part)))})

        def stretch(low: int, high: int) -> AnyArray:
            terms = [part[low - first : high - first] for first, part in parts if first <= low < first + len(part)]
            return functools.reduce(operator.add, terms) if terms else jnp.zeros((high - low, k), aval.dtype)

        return jnp.concatenate(list(map(stretch, edges, edges[1:]))).reshape(*aval.shape, k)

    def _parts(self, layers: list[Layer], piles: list[Pile], array: AnyArray) -> list[tuple[int, AnyArray]]:
        """Terms of one source, as summands that each cover a stretch of rows, and the first row of each."""
        parts = []
        if piles or len(layers) * PRODUCT_SPEED > len(array) > PRODUCT_SPEED:
            rows, columns = _entries(piles or list(map(as_pile, layers)))
            top, left = rows[columns >= 0].min(), columns[columns >= 0].min()
            height, width = rows[columns >= 0].max() + 1 - top, columns.max() + 1 - left
            inside = [_within(as_pile(layer), range(top, top + height), range(left, left + width)) for layer in layers]
            piles = piles + [as_pile(only(layer, i)) for layer, i in zip(layers, inside, strict=True) if i.any()]
            layers = [only(layer, ~i) for layer, i in zip(layers, inside, strict=True)]
            parts.append((int(top), self._block(piles, top, left, height, array[left : left + width])))
        for layer in layers:
            used = np.flatnonzero(layer.columns >= 0)
            if used.size:
                span = slice(used[0], used[-1] + 1)
                part = self._rows(layer.columns.ravel()[span], layer.coefficients.ravel()[span], array)
                parts.append((int(used[0]), part))
        return parts

    def _block(self, piles: Sequence[Pile], top: int, left: int, height: int, array: AnyArray) -> AnyArray:
        """The terms in a rectangle, which starts at row `top` and at column `left`, times those rows of a source."""
        rows, columns = _entries(piles)
        values = jnp.concatenate([staged(pile.coefficients).ravel() for pile in piles])
        (picks,), width = np.nonzero(columns >= 0), len(array)
        places = (rows[picks] - top) * width + columns[picks] - left
        distinct, which = np.unique(places, return_inverse=True)
        ranks = _ranks(distinct // width)
        depth = int(ranks.max()) + 1
        if depth * PRODUCT_SPEED >= width:
            self.work += height * width // PRODUCT_SPEED
            self.dense |= bool(height > 1)
            matrix = _summed(values, picks, places, height * width).reshape(height, width)
            return jnp.matmul(matrix, array, precision=lax.Precision.HIGHEST)
        slots, table = ranks * height + distinct // width, np.full(depth * height, -1)
        table[slots] = distinct % width
        coefficients = _summed(values, picks, slots[which], depth * height).reshape(depth, height)
        terms = map(self._rows, table.reshape(depth, height), coefficients, [array] * depth)
        return functools.reduce(operator.add, terms)

    def _rows(self, columns: np.ndarray, coefficients: AnyArray, array: AnyArray) -> AnyArray:
        """Row i is `coefficients[i] * array[columns[i]]`."""
        (used,), count = np.nonzero(columns >= 0), len(columns)
        first = columns[used[0]] - used[0]
        if (columns[used] == columns.max()).all():
            rows = jnp.broadcast_to(array[columns.max()], (count, array.shape[1]))
        elif (columns[used] - used == first).all() and 0 <= first <= len(array) - count:
            rows = array[first : first + count]
        else:
            rows = _taken(array, np.maximum(columns, 0))
        if is_constant(coefficients) and (coefficients == 1).all():
            return rows
        self.work += count
        return (compact(coefficients) if is_constant(coefficients) else coefficients)[:, None] * rows


def _counted_from(start: int, count: int, columns: np.ndarray) -> np.ndarray:
    return np.where((columns >= start) & (columns < start + count), columns - start, -1)


def _within(pile: Pile, rows: range, columns: range) -> np.ndarray:
    across = (pile.columns >= columns.start) & (pile.columns < columns.stop)
    return across & (pile.rows >= rows.start) & (pile.rows < rows.stop)


def _entries(piles: Sequence[Pile]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([p.rows.ravel() for p in piles]), np.concatenate([p.columns.ravel() for p in piles])


def _ranks(ordered: np.ndarray) -> np.ndarray:
    """For each of some sorted numbers, how many equal ones come before it."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)


def _taken(array: AnyArray, places: np.ndarray) -> AnyArray:
    return array.at[places.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _summed(values: AnyArray, picks: np.ndarray, places: np.ndarray, size: int) -> AnyArray:
    """An array in which `values[picks[i]]` is added at `places[i]`. A scatter would be slower."""
    if len(values) == len(picks) == size and np.array_equal(picks, places):
        return values
    order = np.argsort(places, kind="stable")
    picks, places = picks[order], places[order]
    ranks, counts = _ranks(places), np.bincount(places, minlength=size)
    # Places with about as many terms are summed together, in a table that is filled up with the 0 at the end.
    classes, sources = np.ceil(np.log2(np.maximum(counts, 0.5))), np.full(size, -1)
    sums: list[AnyArray] = []
    padded = jnp.append(values, jnp.zeros(1, values.dtype))
    for kind in np.unique(classes[counts > 0]):
        (members,), chosen = np.nonzero(classes == kind), classes[places] == kind
        table = np.full((counts[members].max(), len(members)), len(values))
        table[ranks[chosen], np.searchsorted(members, places[chosen])] = picks[chosen]
        sources[members] = sum(map(len, sums)) + np.arange(len(members))
        sums.append(_taken(padded, table).sum(0))
    joined = jnp.concatenate([*sums, jnp.zeros(1, values.dtype)])
    return _taken(joined, sources % len(joined))
