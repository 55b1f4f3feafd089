"""Products of matrices: as sums of arrays if they have few terms, and otherwise as one `product` node."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...tracing.primitives import contraction
from .arrays import Array, each, pairwise, reduce

#: Sums of up to this many terms are written out. A SIMD vector has about so many elements.
_FEW_TERMS, _VECTOR = 8, 8
#: Adding up a vector's lanes costs about as much as this many products of vectors: three shuffles and three sums.
_LANES_COST = 6


class Product(NamedTuple):
    """The shape of `(batch, rows, terms) @ (batch, terms, columns)`. The right matrices may be stored `transposed`."""

    batch: int
    rows: int
    columns: int
    terms: int
    transposed: bool


def dot(eqn: Any, left: Array, right: Array) -> Array:
    out = eqn.outvars[0].aval
    rows, columns = contraction(eqn, left.places, right.places)
    left, right = left.astype(out.dtype), right.astype(out.dtype)
    is_short = max(left.size, right.size, out.size) <= left.graph.longest_unrolled
    if not rows.size:
        return left.full(0).broadcast(out.shape)
    if is_short or rows.shape[-1] <= _FEW_TERMS or out.dtype.kind != "f":
        rows, columns = (np.moveaxis(p, 3, 0) for p in np.broadcast_arrays(rows[:, :, None], columns[:, None]))
        terms = [each("mul", left.at(a), right.at(b)) for a, b in zip(rows, columns, strict=True)]
        return pairwise("add", terms).reshape(*out.shape)
    return _product(left, rows, right, columns).reshape(*out.shape)


def total(array: Array, axes: tuple[int, ...]) -> Array:
    """A sum along some axes. A long one is a product with ones, which takes less code than sums of its blocks."""
    terms, shape = math.prod(array.shape[a] for a in axes), [n for a, n in enumerate(array.shape) if a not in axes]
    if isinstance(array.content, list) or terms <= 2 * _FEW_TERMS or array.dtype.kind != "f":
        return reduce("add", array, axes)
    before = math.prod(array.shape[: min(axes)]) if max(axes) < len(array.shape) - 1 else 1
    places = np.moveaxis(array.places, axes, range(-len(axes), 0)).reshape(before, -1, terms)
    ones = array.full(1).broadcast((before, 1, terms))
    return _product(ones, ones.places, array, places).reshape(*shape)


def _product(left: Array, rows: np.ndarray, right: Array, columns: np.ndarray) -> Array:
    """The product in the cheapest of three forms, from the places of the operands as (batch, free, summed)."""
    (batch, m, terms), n = rows.shape, columns.shape[1]

    def moves(*arrangements: np.ndarray) -> int:
        return sum(p.size for p in arrangements if not np.array_equal(p.ravel(), np.arange(p.size)))

    def vectors(count: int) -> int:
        return math.ceil(count / _VECTOR)

    def of(a: Array, first: np.ndarray, b: Array, second: np.ndarray, shape: Product) -> Array:
        operands = a.at(first).node(), b.at(second).node()
        node = a.graph.add("product", operands, a.dtype, batch * m * n, shape)
        return Array.from_node(a.graph, node, (batch, shape.rows, shape.columns))

    across = batch * m * n * (vectors(terms) + _LANES_COST) + moves(rows, columns)
    along = batch * m * terms * vectors(n) + moves(rows, columns.mT)
    swapped = batch * n * terms * vectors(m) + moves(columns, rows.mT) + (batch * m * n if min(m, n) > 1 else 0)
    if across <= min(along, swapped):
        return of(left, rows, right, columns, Product(batch, m, n, terms, transposed=True))
    if along <= swapped:
        return of(left, rows, right, columns.mT, Product(batch, m, n, terms, transposed=False))
    transpose = of(right, columns, left, rows.mT, Product(batch, n, m, terms, transposed=False))
    return transpose.at(transpose.places.mT)
