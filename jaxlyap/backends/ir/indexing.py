"""Reading and writing at indices that a program computes. Each is clamped, so that none can leave its array."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from .algebra import apply
from .arrays import Array, each, neutral, picked
from .graph import BOOL, INDEX, Graph, Node

#: Known updates are made by whole arrays while no element gets more than this many. An estimate.
_MOST_ROUNDS = 16
#: So many choices are cheaper than a short array's way through memory. An estimate.
_MOST_CHOICES = 64
SCATTERS = {"scatter": None, "scatter-add": "add", "scatter-mul": "mul", "scatter-min": "min", "scatter-max": "max"}


class _Places(NamedTuple):
    """For each element that is read or written: its flat place, and whether its window was inside unclamped."""

    flat: Array
    inside: Array


def _corners(operand: Array, starts: dict[int, Array], sizes: Sequence[int]) -> _Places:
    """Where windows of these sizes begin, given their starts along some axes."""
    flat, inside = operand.full(0, INDEX), operand.full(True, BOOL)
    for axis, start in starts.items():
        last = min(operand.shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
        clamped = each("min", each("max", start, start.full(0)), start.full(last))
        stride = flat.full(math.prod(operand.shape[axis + 1 :]))
        flat = each("add", flat, each("mul", clamped.astype(INDEX), stride))
        inside = each("and", inside, each("eq", clamped, start))
    return _Places(flat, inside)


def _one_window(operand: Array, starts: Sequence[Array], sizes: Sequence[int]) -> Array:
    offsets = operand.places[tuple(slice(size) for size in sizes)]
    corner = _corners(operand, dict(enumerate(starts)), sizes).flat
    return each("add", corner, Array.of(operand.graph, np.asarray(offsets, INDEX)))


def _many_windows(operand: Array, indices: Array, shape: tuple[int, ...], numbers: Sequence[Any]) -> _Places:
    """The places of a gather's result or a scatter's updates, which have this `shape`, from its dimension `numbers`."""
    window_axes, dropped, indexed, operand_batch, indices_batch = numbers
    spanned = [axis for axis in range(len(operand.shape)) if axis not in (*dropped, *operand_batch)]
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    along = dict(zip(spanned, window_axes, strict=True))
    sizes = [shape[along[axis]] if axis in along else 1 for axis in range(len(operand.shape))]
    along |= {axis: batch_axes[other] for axis, other in zip(operand_batch, indices_batch, strict=True)}
    grid, offsets = np.indices(shape, INDEX, sparse=True), np.zeros(shape, INDEX)
    for axis, own in along.items():
        offsets += grid[own] * math.prod(operand.shape[axis + 1 :])

    batch = tuple(n if axis in batch_axes else 1 for axis, n in enumerate(shape))
    columns = indices.places
    starts = {axis: indices.at(columns[..., i].reshape(batch)) for i, axis in enumerate(indexed)}
    corners = _corners(operand, starts, sizes)
    return _Places(each("add", corners.flat, Array.of(operand.graph, offsets)), corners.inside.broadcast(shape))


def take(array: Array, places: Array) -> Array:
    """The elements at flat places, which are inside."""
    graph = array.graph
    if (known := places.known()) is not None:
        return array.at(known)
    if isinstance(places.content, Node):
        node = graph.add("take", (array.node(), places.content), array.dtype, places.content.length, 0)
        return Array(graph, places.shape, array.dtype, node)
    return Array(graph, places.shape, array.dtype, [_take(graph, array.node(), place) for place in places.content])


def _take(graph: Graph, array: Node, place: Node) -> Node:
    return graph.add("take", (array, place), array.dtype, 0, 0)


def _update(array: Array, places: _Places, updates: Array, op: str | None) -> Array:
    """Replace elements, or combine them with `op`, in the order of the updates."""
    if not (array.size and updates.size):
        return array
    flat, inside = places.flat.known(), places.inside.known()
    if flat is not None and inside is not None:
        targets = np.where(inside, flat, -1).ravel()
        if op is None or np.bincount(targets + 1)[1:].max(initial=0) <= _MOST_ROUNDS or isinstance(array.content, list):
            return _update_known(array, targets, updates, op)
    if array.size * updates.size <= _MOST_CHOICES and isinstance(updates.content, list):
        return _update_by_choices(array, places, updates, op)
    return _update_in_turn(array, places, updates, op)


def _update_known(array: Array, targets: np.ndarray, updates: Array, op: str | None) -> Array:
    waiting = np.flatnonzero(targets >= 0)
    if op is None:
        sources = np.arange(array.size)
        sources[targets[waiting]] = array.size + waiting
        return picked([array, updates], sources.reshape(array.shape))
    while len(waiting):
        reached, first = np.unique(targets[waiting], return_index=True)
        sources = np.full(array.size, updates.size)
        sources[reached] = waiting[first]
        array = each(op, array, picked([updates, array.full(neutral(op, array.dtype))], sources.reshape(array.shape)))
        waiting = np.delete(waiting, first)
    return array


def _update_by_choices(array: Array, places: _Places, updates: Array, op: str | None) -> Array:
    own = Array.of(array.graph, np.arange(array.size, dtype=INDEX).reshape(array.shape))
    for i in range(updates.size):
        place, inside, update = (part.at(np.array(i)) for part in (*places, updates))
        reached = each("and", each("eq", own, place), inside)
        array = each("select", reached, each(op, array, update) if op else update, array)
    return array


def _update_in_turn(array: Array, places: _Places, updates: Array, op: str | None) -> Array:
    graph, columns = array.graph, [part.node() for part in (*places, updates)]

    def turn(carried: list[Node]) -> tuple[Node, list[Node]]:
        i, target = carried
        place, inside, update = (_take(graph, column, i) for column in columns)
        old = _take(graph, target, place)
        new = apply(graph, "select", inside, apply(graph, op, old, update) if op else update, old)
        following = apply(graph, "add", i, graph.constant(1, INDEX))
        again = apply(graph, "lt", following, graph.constant(updates.size, INDEX))
        return again, [following, graph.add("put", (target, place, new), target.dtype, target.length, 0)]

    starts = [graph.constant(0, INDEX), array.node()]
    return Array.from_node(graph, graph.loop(graph.constant(True, BOOL), starts, turn, runs="surely")[1], array.shape)


def dynamic_slice(eqn: Any, operand: Array, *starts: Array) -> Array:
    return take(operand, _one_window(operand, starts, eqn.params["slice_sizes"]))


def dynamic_update_slice(eqn: Any, operand: Array, update: Array, *starts: Array) -> Array:
    places = _Places(_one_window(operand, starts, update.shape), operand.full(True, BOOL).broadcast(update.shape))
    return _update(operand, places, update, None)


def gather(eqn: Any, operand: Array, indices: Array) -> Array:
    places = _many_windows(operand, indices, eqn.outvars[0].aval.shape, eqn.params["dimension_numbers"])
    values = take(operand, places.flat)
    if eqn.params["mode"] != GatherScatterMode.FILL_OR_DROP:
        return values
    return each("select", places.inside, values, values.full(eqn.params["fill_value"]))


def scatter(eqn: Any, operand: Array, indices: Array, updates: Array) -> Array:
    places = _many_windows(operand, indices, updates.shape, eqn.params["dimension_numbers"])
    if eqn.params["mode"] == GatherScatterMode.CLIP:
        places = places._replace(inside=operand.full(True, BOOL).broadcast(updates.shape))
    return _update(operand, places, updates, SCATTERS[eqn.primitive.name])
