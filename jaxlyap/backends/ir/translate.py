"""From a jaxpr to a graph, or to the reason why not."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import jaxprs_in_params

from ...tracing.interpret import interpret, live_equations
from ...tracing.primitives import CALLS, ELEMENTWISE
from . import control
from .arrays import Array
from .graph import Declined, Graph, Node
from .rules import FUNCTIONS, RULES, keeps_order

_CONTROL = {"while": control.while_loop, "scan": control.scan, "cond": control.cond}
#: These have only constants for operands, and the walk itself works them out.
_CONSTANTS = ("iota", "empty2")
_TYPES = {np.dtype(name) for name in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")}
#: A product with more multiplications than this is faster as a library call. An estimate: two 64 × 64 matrices.
_LARGEST_PRODUCT = 2**18
#: Where each element goes is worked out while compiling, which for more than these takes seconds. And XLA's cost for
#: each operation no longer matters beside such arrays. An estimate.
_MOST_MOVED = 2**19


class Translated(NamedTuple):
    """A graph, and an array node for each result of its jaxpr; None for an empty one."""

    graph: Graph
    results: list[Node | None]


def translate(closed: Any, graph: Graph) -> Translated:
    """Add a closed jaxpr to an empty graph. Raises `Declined` if it has what the graph can't."""
    if reason := objection_to_program(closed):
        raise Declined(reason)
    nodes = [graph.argument(i, aval.dtype, aval.size) for i, aval in enumerate(closed.in_avals)]
    arguments = [Array.from_node(graph, node, aval.shape) for node, aval in zip(nodes, closed.in_avals, strict=True)]
    return Translated(graph, [array.node() if array.size else None for array in _inline(graph, closed, arguments)])


def _inline(graph: Graph, closed: Any, arguments: Sequence[Array]) -> list[Array]:
    def rule(eqn: Any, given: list[Any]) -> Sequence[Array]:
        name, operands = eqn.primitive.name, [Array.of(graph, value) for value in given]
        if not any(var.aval.size for var in eqn.outvars):
            return [Array(graph, var.aval.shape, var.aval.dtype, []) for var in eqn.outvars]
        if name in _CONTROL:
            return _CONTROL[name](graph, functools.partial(_inline, graph), eqn, operands)
        results = RULES[name](eqn, *operands)
        return [results] if isinstance(results, Array) else results

    return [Array.of(graph, value) for value in interpret(closed, arguments, rule)]


@functools.lru_cache(16)
def objection_to_program(closed: Any) -> str | None:
    """Why a closed jaxpr can't be translated, or None if it can."""
    return objection(closed.jaxpr) or _objection_to_types([*closed.in_avals, *closed.out_avals])


def objection(jaxpr: Any) -> str | None:
    """The same for its equations alone."""
    return next(filter(None, map(objection_to, live_equations(jaxpr))), None)


def objection_to(eqn: Any) -> str | None:
    """The same for one equation, with all that is inside it."""
    name, avals = eqn.primitive.name, [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if eqn.effects:
        return "it has side effects"
    if name not in RULES and name not in CALLS and name not in _CONTROL and name not in _CONSTANTS:
        return f"it calls {name}"
    if reason := _objection_to_types(avals):
        return reason
    if name in CALLS or name in _CONTROL:
        return next(filter(None, map(objection, jaxprs_in_params(eqn.params))), None)
    return _objection_to_form(eqn, avals) if avals else None


def _objection_to_types(avals: list[Any]) -> str | None:
    return next((f"it has values of type {aval}" for aval in avals if getattr(aval, "dtype", None) not in _TYPES), None)


def _objection_to_form(eqn: Any, avals: list[Any]) -> str | None:
    name, out = eqn.primitive.name, avals[-1]
    if name in FUNCTIONS and out.dtype.kind != "f":
        return f"it has {name} of whole numbers"
    if name in ELEMENTWISE or name in _CONSTANTS or keeps_order(eqn):
        return None
    if name == "dot_general":
        terms = math.prod(avals[0].shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
        if out.dtype == bool or terms * out.size > _LARGEST_PRODUCT:
            return "it has a large product of matrices"
    if name == "bitcast_convert_type" and avals[0].dtype.itemsize != out.dtype.itemsize:
        return "it splits or joins numbers by their bits"
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return "it applies a function at indices"
    if name == "gather" and not avals[0].size:
        return "it indexes an empty array"
    if max(aval.size for aval in avals) > _MOST_MOVED and not (name == "broadcast_in_dim" and avals[0].size == 1):
        return "it rearranges a very large array"
    return None
