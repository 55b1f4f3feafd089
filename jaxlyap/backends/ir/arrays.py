"""A jaxpr's arrays in terms of nodes: a short one is a NumPy array of scalars, and a long one is a single node."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import views
from .algebra import apply
from .graph import Graph, Node

#: A sum over a long axis is taken in at most so many blocks at a time. Their length is a multiple of any SIMD width.
#: The first number is an estimate, between the length of the code and the number of sweeps.
_BLOCKS, _ALIGNED = 16, 8


@dataclasses.dataclass(eq=False, slots=True)
class Array:
    """A value of a jaxpr. Its `content` is a node for each element, one array node, or one scalar for all elements."""

    graph: Graph
    shape: tuple[int, ...]
    dtype: np.dtype
    content: list[Node] | Node

    @classmethod
    def of(cls, graph: Graph, value: Any) -> "Array":
        """An array as it is, or that of a NumPy constant."""
        if isinstance(value, Array):
            return value
        if value.size <= graph.longest_unrolled:
            return cls(graph, value.shape, value.dtype, [graph.constant(x, value.dtype) for x in value.flat])
        bits = value.view(f"u{value.dtype.itemsize}")
        alike = (bits == bits.flat[0]).all()
        node = graph.constant(value.flat[0], value.dtype) if alike else graph.table(value)
        return cls(graph, value.shape, value.dtype, node)

    @classmethod
    def from_node(cls, graph: Graph, node: Node, shape: Sequence[int]) -> "Array":
        """From an array node with so many elements, or from a scalar."""
        size = math.prod(shape)
        if size > graph.longest_unrolled:
            return cls(graph, tuple(shape), node.dtype, node)
        scalars = [views.element(graph, node, i) for i in range(size)] if node.length else [node] * size
        return cls(graph, tuple(shape), node.dtype, scalars)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def places(self) -> np.ndarray:
        """The flat place of each element."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def scalars(self) -> list[Node]:
        """The elements of a short array."""
        assert isinstance(self.content, list)
        return self.content

    def node(self) -> Node:
        """All the elements, as one array node. There must be some."""
        if isinstance(self.content, list):
            return views.pack(self.graph, self.content)
        return self.content if self.content.length else self.graph.add("copy", (self.content,), self.dtype, self.size)

    def parts(self) -> list[Node]:
        """The nodes in which a loop carries it."""
        return self.content if isinstance(self.content, list) else [self.node()]

    def known(self) -> np.ndarray | None:
        """Its numbers, if it is constant."""
        if isinstance(self.content, Node):
            node = self.content
            return np.broadcast_to(node.detail, self.size).reshape(self.shape) if node.op in _KNOWN else None
        if any(node.op != "const" for node in self.content):
            return None
        return np.array([node.detail for node in self.content], self.dtype).reshape(self.shape)

    def reshape(self, *shape: int) -> "Array":
        return Array(self.graph, shape, self.dtype, self.content)

    def full(self, value: Any, dtype: np.dtype | None = None) -> "Array":
        """A scalar constant, by default of this type."""
        dtype = self.dtype if dtype is None else dtype
        return Array(self.graph, (), dtype, [self.graph.constant(value, dtype)])

    def astype(self, dtype: np.dtype) -> "Array":
        return self if dtype == self.dtype else each("convert", self, dtype=dtype)

    def at(self, places: np.ndarray) -> "Array":
        """The elements at these places. So `x.at(x.places.T)` is the transpose."""
        return picked([self], places)

    def broadcast(self, shape: tuple[int, ...]) -> "Array":
        if self.size == 1:
            return Array.from_node(self.graph, self.scalars[0], shape)
        return self if shape == self.shape else self.at(np.broadcast_to(self.places, shape))


_KNOWN = ("const", "table")


def numbered(arrays: Sequence[Array]) -> list[np.ndarray]:
    """The place of each element, if the arrays are laid end to end."""
    places, first = [], 0
    for array in arrays:
        places.append(np.arange(first, first + array.size).reshape(array.shape))
        first += array.size
    return places


def picked(arrays: Sequence[Array], places: np.ndarray) -> Array:
    """The elements at these places, as `numbered` counts them."""
    graph, dtype, places = arrays[0].graph, arrays[0].dtype, np.asarray(places)
    if places.size <= graph.longest_unrolled:
        return Array(graph, places.shape, dtype, [_at(arrays, place) for place in places.ravel().tolist()])
    sources, own_places, first = [], [], 0
    for array in (array for array in arrays if array.size):
        filled = isinstance(array.content, Node) and not array.content.length
        sources.append(views.pack(graph, [array.content]) if filled else array.node())  # type: ignore[list-item]
        own_places.append(np.full(array.size, first) if filled else first + np.arange(array.size))
        first += sources[-1].length
    return Array(graph, places.shape, dtype, views.view(graph, sources, np.concatenate(own_places)[places]))


def _at(arrays: Sequence[Array], place: int) -> Node:
    for array in arrays:
        if place < (size := array.size):
            break
        place -= size
    if isinstance(array.content, list):
        return array.content[place]
    return views.element(array.graph, array.content, place) if array.content.length else array.content


def each(op: str, *arrays: Array, dtype: np.dtype | None = None) -> Array:
    """An elementwise operation, with NumPy's broadcasting."""
    graph, shape = arrays[0].graph, arrays[0].shape
    if any(array.shape != shape for array in arrays):
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        arrays = tuple(array.broadcast(shape) for array in arrays)
    contents: list[Any] = [array.content for array in arrays]
    if isinstance(contents[0], Node):
        node = apply(graph, op, *contents, dtype=dtype)
        return Array(graph, shape, node.dtype, node)
    if not contents[0]:
        return Array(graph, shape, each(op, *(array.full(1) for array in arrays), dtype=dtype).dtype, [])
    scalars = [apply(graph, op, *args, dtype=dtype) for args in zip(*contents, strict=True)]
    return Array(graph, shape, scalars[0].dtype, scalars)


def reduce(op: str, array: Array, axes: Sequence[int]) -> Array:
    """Combine the elements along some axes."""
    shape = [n for axis, n in enumerate(array.shape) if axis not in axes]
    if not array.size:
        return array.full(neutral(op, array.dtype)).broadcast(tuple(shape))
    if math.prod(shape) == 1:
        array, axes = array.reshape(array.size), [0]
    for axis in axes:
        while array.shape[axis] > 1:
            array = _fold_axis(op, array, axis)
    return array.reshape(*shape)


def _fold_axis(op: str, array: Array, axis: int) -> Array:
    """Cut an axis into blocks and combine those. If it is short, they are single elements."""
    length = array.shape[axis]
    short = length <= _BLOCKS or isinstance(array.content, list)
    block = 1 if short else _ALIGNED * math.ceil(length / (_ALIGNED * _BLOCKS))
    padding = [(0, -length % block if other == axis else 0) for other in range(len(array.shape))]
    places = array.places
    places = np.pad(places, padding, constant_values=array.size) if length % block else places
    sources = [array, array.full(neutral(op, array.dtype))]
    return pairwise(op, [picked(sources, part) for part in np.split(places, places.shape[axis] // block, axis)])


def pairwise(op: str, terms: Sequence[Array]) -> Array:
    """Combine arrays in pairs, which keeps both the round-off and the chain of dependent operations short."""
    half = len(terms) // 2
    return each(op, pairwise(op, terms[:half]), pairwise(op, terms[half:])) if half else terms[0]


def neutral(op: str, dtype: np.dtype) -> Any:
    """The value that changes nothing under an operation."""
    if op in ("add", "or", "xor", "mul"):
        return op == "mul"
    if op == "and":
        return ~np.zeros((), dtype)
    if dtype.kind in "fb":
        lowest, highest = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
        return lowest if op == "max" else highest
    return np.iinfo(dtype).min if op == "max" else np.iinfo(dtype).max
