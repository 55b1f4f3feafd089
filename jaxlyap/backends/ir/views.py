"""Rearrangements of long arrays. Slices, rolls, pads and transposes are all a `view`, and a view of a view is one."""

from collections.abc import Sequence

import numpy as np

from .graph import INDEX, Graph, Node

#: So much plain arithmetic on neighbouring elements is done again for each view of it, which is cheaper than storing.
#: An estimate.
_MOST_REPEATED = 4


def pack(graph: Graph, scalars: Sequence[Node]) -> Node:
    """An array of scalars."""
    dtype = scalars[0].dtype
    if all(node.op == "const" for node in scalars):
        return graph.table(np.array([node.detail for node in scalars], dtype))
    source = scalars[0].args[0] if scalars[0].op == "take" else None
    if source and source.length == len(scalars):
        read = source, graph.constant(0, INDEX)
        if all(node.op == "take" and node.args == read and node.detail == i for i, node in enumerate(scalars)):
            return source
    return graph.add("pack", tuple(scalars), dtype, len(scalars))


def element(graph: Graph, array: Node, place: int) -> Node:
    """One element, at a known place."""
    if array.op == "table":
        return graph.constant(array.detail[place], array.dtype)
    if array.op == "pack":
        return array.args[place]
    if array.op == "view":
        place = int(array.detail[place])
        for source in array.args:
            if place < source.length:
                return element(graph, source, place)
            place -= source.length
    return graph.add("take", (array, graph.constant(0, INDEX)), array.dtype, 0, place)


def view(graph: Graph, sources: Sequence[Node], places: np.ndarray) -> Node:
    """The elements at these places in arrays that are laid end to end. It is a scalar if they are all one."""
    sources, places = _direct(sources, np.ravel(places))
    first = sources[0]
    if (places == places[0]).all():
        return element(graph, first, int(places[0]))
    if all(source.op == "table" for source in sources):
        return graph.table(np.concatenate([source.detail for source in sources])[places])
    if len(sources) == 1 and first.length == len(places) and (places == np.arange(len(places))).all():
        return first
    if len(sources) == 1 and len(places) < 2 * first.length and _stencil_cost(first, _MOST_REPEATED) <= _MOST_REPEATED:
        args = tuple(view(graph, [arg], places) if arg.length else arg for arg in first.args)
        return graph.add(first.op, args, first.dtype, max(arg.length for arg in args))
    return graph.add("view", tuple(sources), first.dtype, len(places), places)


def _direct(sources: Sequence[Node], places: np.ndarray) -> tuple[list[Node], np.ndarray]:
    """The same elements, from sources that are no views themselves, and are each used and named once."""
    starts: dict[Node, int] = {}

    def start(source: Node) -> int:
        return starts.setdefault(source, sum(known.length for known in starts))

    def own_places(source: Node) -> np.ndarray:
        if source.op != "view":
            return start(source) + np.arange(source.length)
        return np.concatenate([own_places(inner) for inner in source.args])[source.detail]

    places = np.concatenate([own_places(source) for source in sources])[places]
    firsts, lengths = np.array(list(starts.values())), np.array([source.length for source in starts])
    owners = np.searchsorted(firsts, places, "right") - 1
    used = np.bincount(owners, minlength=len(firsts)) > 0
    dropped = np.cumsum(lengths * ~used)
    return [source for source, flag in zip(starts, used, strict=True) if flag], places - dropped[owners]


def _stencil_cost(node: Node, most: float) -> float:
    """The sums and products by which an array comes from views alone; infinite if it doesn't, or with over `most`."""
    if not node.length or node.op == "view":
        return 0
    if node.op not in ("add", "mul") or most < 1:
        return np.inf
    return 1 + sum(_stencil_cost(arg, most - 1) for arg in node.args)


def merged(graph: Graph, a: Node, b: Node) -> Node | None:
    """The sum of two views as one, if each is padded with zeros wherever the other isn't. Gradients of rolls are so."""
    if a.op != "view" or b.op != "view":
        return None
    zero_in_a, zero_in_b = _zeros(a), _zeros(b)
    if not (zero_in_a | zero_in_b).all():
        return None
    return view(graph, [a, b], np.arange(a.length) + a.length * zero_in_a)


def _zeros(node: Node) -> np.ndarray:
    known = [source.detail == 0 if source.op == "table" else np.zeros(source.length, bool) for source in node.args]
    return np.concatenate(known)[node.detail]
