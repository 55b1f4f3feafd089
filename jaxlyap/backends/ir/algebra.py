"""Elementwise operations, simplified as they are made.

Derivatives are full of zeros, ones and terms such as x/2 + x/2. To find those, a negative is a product with -1, a
difference is a sum, and a constant factor comes first.

A 0 times NaN or infinity is NaN, here as anywhere. The only product with 0 that is dropped is that with an absent
tangent, whose factor reaches the Jacobian by another column anyway.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...tracing.primitives import FOLDS, agrees
from .graph import BOOL, Graph, Node
from .views import merged

_COMPARISONS = {"eq", "ne", "lt", "le"}
_COMMUTATIVE = {"add", "mul", "and", "or", "eq", "ne"}
#: A factor between this and its inverse can be moved without bringing anything much nearer to overflow: it spends
#: a tenth of float32's exponents.
_MODEST = 2.0**12


def apply(graph: Graph, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
    """An elementwise operation. Only a conversion needs its `dtype`."""
    if dtype is None:
        dtype = BOOL if op in _COMPARISONS else args[-1].dtype
    if op in _COMMUTATIVE and _rank(args[1]) < _rank(args[0]):
        args = args[::-1]
    simpler = _RULES[op](graph, *args) if op in _RULES else None
    return simpler or _folded(graph, op, args, dtype) or _plain(graph, op, *args, dtype=dtype)


def _rank(node: Node) -> int:
    return -1 if node.op == "const" else node.number


def _plain(graph: Graph, op: str, *args: Node, dtype: np.dtype) -> Node:
    return graph.add(op, args, dtype, max(arg.length for arg in args))


def _folded(graph: Graph, op: str, args: tuple[Node, ...], dtype: np.dtype) -> Node | None:
    if any(arg.op not in ("const", "table") for arg in args):
        return None
    name = "convert_element_type" if op == "convert" else op
    values = [arg.detail for arg in args]
    fold = FOLDS.get(name) or (_REAL_FOLDS.get(op) if dtype.kind == "f" else None)
    if fold is None or not agrees(name, values, dtype):
        return None
    with np.errstate(all="ignore"):
        result = np.asarray(fold(*values)).astype(dtype)
    return graph.table(result) if result.ndim else graph.constant(result, dtype)


_REAL_FOLDS: dict[str, Callable[..., Any]] = {"div": np.divide, "sqrt": np.sqrt, "abs": np.abs}


def as_multiple(node: Node) -> tuple[float, Node]:
    """A real node as a modest constant times another node."""
    if node.op == "mul" and node.args[0].op == "const" and _is_modest(float(node.args[0].detail)):
        return float(node.args[0].detail), node.args[1]
    return 1.0, node


def _is_modest(factor: float) -> bool:
    return 1 / _MODEST <= abs(factor) <= _MODEST


def _is_power_of_two(factor: float) -> bool:
    return abs(math.frexp(factor)[0]) == 0.5


def _times(graph: Graph, factor: float, node: Node) -> Node:
    return apply(graph, "mul", graph.constant(factor, node.dtype), node)


def _multiply(graph: Graph, a: Node, b: Node) -> Node | None:
    if graph.is_absent(a) or b.is_constant(1):
        return a
    if graph.is_absent(b) or a.is_constant(1):
        return b
    if a.dtype.kind != "f":
        return None
    (first, left), (second, right) = as_multiple(a), as_multiple(b)
    if a.op == "const":
        return _times(graph, float(a.detail) * second, right) if right is not b and _is_modest(a.detail) else None
    # A power of two moves outwards with no rounding, unless a loop would then have one more product in each turn.
    if not (_is_power_of_two(first) and (first == -1 or a.region.depth >= b.region.depth)):
        first, left = 1.0, a
    if not (_is_power_of_two(second) and (second == -1 or b.region.depth >= a.region.depth)):
        second, right = 1.0, b
    if left is a and right is b:
        return None
    return _times(graph, first * second, apply(graph, "mul", left, right))


def _add(graph: Graph, a: Node, b: Node) -> Node | None:
    if graph.is_absent(a) and not b.is_constant(0):
        return b
    if graph.is_absent(b) and not a.is_constant(0):
        return a
    if graph.is_absent(a) or graph.is_absent(b):
        return graph.absent(a.dtype)
    if a.dtype.kind != "f":
        return b if a.is_constant(0) else None
    (first, left), (second, right) = as_multiple(a), as_multiple(b)
    if a.op == "const":
        return b if a.is_constant(0) and second > 0 and b.op != "const" else None  # 0 - x must not become -0
    if left is right and first * second > 0:
        return _times(graph, first + second, left)
    if abs(first) == abs(second) != 1 and _is_power_of_two(first):
        size = abs(first)
        terms = _times(graph, first / size, left), _times(graph, second / size, right)
        return _times(graph, size, apply(graph, "add", *terms))
    return merged(graph, a, b)


def _subtract(graph: Graph, a: Node, b: Node) -> Node | None:
    if a.dtype.kind != "f":
        return a if b.is_constant(0) else None
    return apply(graph, "add", a, _times(graph, -1, b))


def _negate(graph: Graph, a: Node) -> Node:
    return _times(graph, -1, a) if a.dtype.kind == "f" else apply(graph, "sub", graph.constant(0, a.dtype), a)


def _divide(graph: Graph, a: Node, b: Node) -> Node | None:
    if a.dtype.kind != "f":
        return None
    if graph.is_absent(a):
        return a
    if b.op == "const" and a.op != "const" and _is_modest(b.detail):  # as XLA does
        return _times(graph, 1 / b.detail, a)
    factor, rest = as_multiple(a)
    if rest is not a and _is_power_of_two(factor):
        return _times(graph, factor, apply(graph, "div", rest, b))
    return None


def _select(graph: Graph, which: Node, yes: Node, no: Node) -> Node | None:
    if which.op == "const":
        return yes if which.detail else no
    return yes if yes is no else None


def _and(graph: Graph, a: Node, b: Node) -> Node | None:
    if a.dtype == BOOL and a.op == "const":
        return b if a.detail else a
    return a if a is b else None


def _or(graph: Graph, a: Node, b: Node) -> Node | None:
    if a.dtype == BOOL and a.op == "const":
        return a if a.detail else b
    return a if a is b else None


_RULES: dict[str, Callable[..., Node | None]] = {
    "mul": _multiply,
    "add": _add,
    "sub": _subtract,
    "neg": _negate,
    "div": _divide,
    "select": _select,
    "and": _and,
    "or": _or,
}
