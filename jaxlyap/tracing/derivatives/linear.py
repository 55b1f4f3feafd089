"""Compute a function's value, and list the operations that take a tangent through it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..interpret import bind, interpret, is_constant
from ..primitives import WITH_RULES, contraction, moved_operands
from ..rewrites.products import as_sums

#: A matrix product is written as multiplications and sums if it has at most this many for each element of a tangent.
_MOST_COPIES = 4


@dataclasses.dataclass(eq=False)
class Node:
    """A tangent that is yet to be computed, and how many operations read it."""

    uses: int = 0


class Step(NamedTuple):
    """An equation. Its operands are nodes or values, and `zeros` says which of the values stand for no tangent."""

    eqn: Any
    operands: list[Any]
    zeros: list[bool]
    results: list[Node]


class Linear(NamedTuple):
    """A function's value, and the steps from its argument's tangent to its own."""

    value: Any
    start: Node
    steps: list[Step]
    end: Node


def linearised(f: Callable[[Any], Any], x: Any) -> Linear | None:
    """None if `f` is constant, or computes its value and its tangent in one operation, as a loop does."""
    walk, start = _Walk(), Node()
    value, end = walk.run(lambda x, v: jax.jvp(f, (x,), (v,)), [x, x], [x, start])
    if isinstance(value, Node) or not isinstance(end, Node):
        return None
    end.uses += 1
    return Linear(jnp.asarray(value), start, walk.steps, end)


def compact(array: Any) -> np.ndarray:
    """A constant with a length of 1 on each axis along which it doesn't change."""
    array = np.asarray(array)
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        array = first if (array == first).all() else array
    return array


def staged(value: Any) -> Any:
    """A value for a program to use, which then holds no more numbers of a constant than differ."""
    return jnp.broadcast_to(compact(value), value.shape) if is_constant(value) and value.ndim else value


class _Walk:
    """What is written twice is done once, so that a tangent minus itself is seen to be exactly 0."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.seen: dict[Any, tuple[list[Any], Sequence[Any]]] = {}
        self.zeros: set[int] = set()

    def run(self, f: Callable[..., Any], examples: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        return interpret(jax.make_jaxpr(f)(*examples), arguments, self.rule, whole=WITH_RULES)

    def rule(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        names = tuple((v.shape, v.dtype, v.tobytes()) if is_constant(v) else id(v) for v in operands)
        key = object() if eqn.effects else (eqn.primitive, tuple(sorted(eqn.params.items())), names)
        if key not in self.seen:
            self.seen[key] = operands, self._new(eqn, operands)  # the operands are held, so that their ids stay theirs
        return self.seen[key][1]

    def _new(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        name, nodes = eqn.primitive.name, [value for value in operands if isinstance(value, Node)]
        zeros = [not value.any() if is_constant(value) else id(value) in self.zeros for value in operands]
        if not nodes:
            results = bind(eqn, list(map(staged, operands)))
            self.zeros.update(map(id, results) if _gives_zeros(eqn, zeros) else ())
            return results
        if name == "dot_general" and len(nodes) == 1 and _is_thin(eqn, isinstance(operands[1], Node)):
            return self.run(functools.partial(as_sums, eqn), [[atom.aval for atom in eqn.invars]], operands)
        for node in nodes:
            node.uses += 1
        self.steps.append(Step(eqn, operands, zeros, [Node() for _ in eqn.outvars]))
        return self.steps[-1].results


def _gives_zeros(eqn: Any, zeros: list[bool]) -> bool:
    """A custom rule is given zeros for the tangents that are absent, and computes with them."""
    name = eqn.primitive.name
    if name in ("mul", "div"):
        return zeros[0] or (name == "mul" and zeros[1])
    if name in ("add", "add_any", "sub", "neg", "select_n", "convert_element_type"):
        return all(zeros[name == "select_n" :])
    return bool(places := moved_operands(eqn)) and name != "gather" and all(zeros[i] for i in places)


def _is_thin(eqn: Any, place: int) -> bool:
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    other = contraction(eqn, *(np.broadcast_to(False, aval.shape) for aval in avals[:2]))[1 - place]
    return len({aval.dtype for aval in avals}) == 1 and min(other.shape[1:]) <= _MOST_COPIES
