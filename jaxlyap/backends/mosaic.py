"""A program of scalars with a lane for each member, in the operations that Pallas's Mosaic GPU back end can lower."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .ir.analysis import wide_nodes
from .ir.graph import Declined, Loop, Node
from .staged import Evaluator, Scalars

_AS_THEY_ARE = {
    *("abs", "add", "and", "atan2", "convert", "cos", "div", "eq", "erf", "exp", "exp2", "le", "log", "logistic", "lt"),
    *("mul", "ne", "not", "or", "rint", "round", "select", "sin", "sqrt", "sub", "tanh", "xor"),
}
#: The nodes that compute nothing.
_STRUCTURE = {"const", "argument", "loop", "carried", "result"}


def _floor(x: Any) -> Any:
    nearest = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    return lax.select(nearest > x, nearest - 1, nearest)


def _extreme(beyond: Callable[..., Any], x: Any, y: Any) -> Any:
    """A NaN on either side is the result, as in XLA."""
    return lax.select(beyond(x, y) | (x != x), x, y)


def _remainder(x: Any, y: Any) -> Any:
    if x.dtype.kind != "f":
        return lax.rem(x, y)
    period = lax.abs(y)
    rest = lax.abs(x) - period * _floor(lax.abs(x) / period)
    rest = lax.select(rest < 0, rest + period, lax.select(rest >= period, rest - period, rest))
    return lax.select(x < 0, -rest, rest)


def _whole_power(x: Any, n: int) -> Any:
    if n < 0:
        return 1 / _whole_power(x, -n)
    if n <= 1:
        return x if n == 1 else lax.full_like(x, 1)
    half = _whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power(x: Any, y: float) -> Any:
    if y.is_integer():
        return _whole_power(x, int(y))
    return _whole_power(lax.sqrt(x), int(2 * y)) if abs(2 * y) in (1, 3, 5) else lax.exp(y * lax.log(x))


def _any_power(x: Any, y: Any) -> Any:
    size = lax.abs(x)
    value = lax.select((y == 0) | (size == 1), lax.full_like(x, 1), lax.exp(y * lax.log(size)))
    signed = lax.select(_floor(y / 2) == y / 2, value, lax.select(_floor(y) == y, -value, lax.full_like(x, np.nan)))
    return lax.select(x < 0, signed, value)


def _cosh(x: Any) -> Any:
    return (lax.exp(x) + lax.exp(-x)) / 2


def _log1p(x: Any) -> Any:
    """The ratio undoes the rounding of 1 + x (Goldberg 1991)."""
    rounded = 1 + x
    return lax.select(rounded == 1, x, lax.log(rounded) * (x / (rounded - 1)))


#: The operations that the back end lacks, in terms of those that it has.
_SPELLINGS: dict[str, Callable[..., Any]] = {
    "acos": lambda x: lax.atan2(lax.sqrt((1 - x) * (1 + x)), x),
    "asin": lambda x: lax.atan2(x, lax.sqrt((1 - x) * (1 + x))),
    "atan": lambda x: lax.atan2(x, lax.full_like(x, 1)),
    "ceil": lambda x: -_floor(-x),
    "cosh": _cosh,
    "expm1": lambda x: lax.tanh(x / 2) * (lax.exp(x) + 1),
    "floor": _floor,
    "log1p": _log1p,
    "max": functools.partial(_extreme, lax.gt),
    "min": functools.partial(_extreme, lax.lt),
    "pow": _any_power,
    "rem": _remainder,
    "sinh": lambda x: lax.tanh(x) * _cosh(x),
    "tan": lambda x: lax.sin(x) / lax.cos(x),
}


def check(program: Scalars) -> None:
    """Raise `Declined` unless a program has no arrays but its arguments, and only operations that `Lanes` knows."""
    known = {*_AS_THEY_ARE, *_SPELLINGS, *_STRUCTURE}
    for node in program.nodes:
        if node.dtype.kind not in "bif":
            raise Declined(f"it has values of type {node.dtype}")
        if node.length and node.op != "argument":
            raise Declined("it keeps an array")
        if node.op not in known and not (node.op == "take" and node.args[1].op == "const"):
            raise Declined(f"it has {node.op}")


class Lanes(Evaluator):
    """Runs a program that passes `check` for many members. A value that differs among them is a vector.

    Args:
        arguments: the elements of each. They are vectors if it is `owned`, and otherwise scalars.
        spread: gives a scalar to every lane.
    """

    def __init__(
        self, program: Scalars, arguments: Sequence[Sequence[Any]], owned: Sequence[bool], spread: Callable[[Any], Any]
    ) -> None:
        super().__init__(program, arguments)
        self.spread = spread
        own = (node for node in program.nodes if node.op == "argument" and owned[node.detail])
        self.wide = wide_nodes(program.root, own)
        #: The lanes that are still in every loop round the present node, or None if all must be.
        self._active: Any = None

    def results(self) -> list[list[Any]]:
        """Run the program. Gives a vector for each element of each result."""
        self.region(self.program.root)
        return [[self._vector(node) for node in result] for result in self.program.results]

    def value(self, node: Node) -> Any:
        return lax.convert_element_type(node.detail, node.dtype) if node.op == "const" else self.values[node]

    def value_for(self, node: Node, user: Node) -> Any:
        return self._vector(node) if user in self.wide else self.value(node)

    def _vector(self, node: Node) -> Any:
        return self.value(node) if node in self.wide else self.spread(self.value(node))

    def compute(self, node: Node) -> Any:
        if node.op == "take":
            argument, index = node.args
            return self.arguments[argument.detail][int(index.detail) + node.detail]
        if node.op == "pow" and node.args[1].op == "const":
            return _power(self.value(node.args[0]), float(node.args[1].detail))
        if node.op in _SPELLINGS:
            return _SPELLINGS[node.op](*(self.value_for(arg, node) for arg in node.args))
        return super().compute(node)

    def loop(self, node: Node) -> list[Any]:
        """A loop that lanes leave apart runs while any is in it, and a branch that none takes is skipped."""
        if node not in self.wide:
            return super().loop(node)
        loop: Loop = node.detail
        self.region(loop.before)
        starts = [self.value_for(carry.start, carry.current) for carry in loop.carries]
        entering = self._vector(loop.enters) if self._active is None else self._vector(loop.enters) & self._active
        if loop.again.is_constant(False):
            return lax.cond(_any(entering), functools.partial(self._turn_of_some, loop, entering), list, starts)

        def tested_turn(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            following = self._turn_of_some(loop, *state)
            return state[0] & self._vector(loop.again), following

        return lax.while_loop(lambda state: _any(state[0]), tested_turn, (entering, starts))[1]

    def _turn_of_some(self, loop: Loop, running: Any, carried: list[Any]) -> list[Any]:
        """Lanes that aren't `running` compute with the others, but keep the results with which they left."""
        outer, self._active = self._active, running
        following = self.turn(loop, carried)
        self._active = outer
        changes = zip(loop.carries, following, carried, strict=True)
        return [lax.select(running, new, old) if carry.is_read else new for carry, new, old in changes]


def _any(flags: Any) -> Any:
    return flags.astype(np.int32).max() > 0
