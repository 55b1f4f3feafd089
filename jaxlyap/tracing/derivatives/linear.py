"""Compute a function's value, and list the operations that take a tangent through it."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...arrays import AnyArray
from ..fallback import Declined
from ..interpret import Value, Walker, is_constant
from ..primitives import CALLS, WITH_RULES, AnyJaxpr, Equation, as_sums, bind, contraction, moved_operands
from .marks import BACKWARDS_ONLY

#: A matrix product is written as multiplications and sums if it has at most this many for each element of a tangent.
#: That takes in the products of vectors in space, and of small rotations.
_MOST_COPIES = 4


@dataclasses.dataclass(eq=False)
class Node:
    """A tangent that is yet to be computed, and how many operations read it."""

    uses: int = 0


class Step(NamedTuple):
    """An equation. Its operands are nodes or values, and `zeros` says which of the values stand for no tangent."""

    eqn: Equation
    operands: list[Node | AnyArray]
    zeros: list[bool]
    results: list[Node]


class Linear(NamedTuple):
    """A function's value, and the steps from its argument's tangent to its own."""

    value: AnyArray
    start: Node
    steps: list[Step]
    end: Node


def linearised(jvp: AnyJaxpr, x: AnyArray) -> Linear:
    """Run the program of a function's forward derivative at `x`, leaving out the operations on its tangent."""
    walk, start = _Splitting(), Node()
    value, end = walk.run(jvp, [x, start])
    if isinstance(value, Node):
        raise Declined("one operation, such as a loop, computes both the value and the tangent")
    if not isinstance(end, Node):
        raise Declined("the function is constant")
    end.uses += 1
    return Linear(jnp.asarray(value), start, walk.steps, end)


def compact(array: AnyArray) -> np.ndarray:
    """A constant with a length of 1 on each axis along which it doesn't change."""
    array = np.asarray(array)
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        array = first if (array == first).all() else array
    return array


def staged(value: Value) -> Value:
    """A value for a program to use, which then holds no more numbers of a constant than differ."""
    return jnp.broadcast_to(compact(value), value.shape) if is_constant(value) and value.ndim else value


class _Splitting(Walker):
    """What is written twice is done once, so that a tangent minus itself is seen to be exactly 0."""

    entered = CALLS.keys() - WITH_RULES

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.seen: dict[Hashable, tuple[list[Value], Sequence[Value]]] = {}
        self.zeros: set[int] = set()

    def rule(self, eqn: Equation, operands: list[Value]) -> Sequence[Value]:
        if eqn.primitive is BACKWARDS_ONLY or (eqn.effects and any(isinstance(value, Node) for value in operands)):
            raise Declined(f"a tangent goes through {eqn.primitive.name}")
        names = tuple((v.shape, v.dtype, v.tobytes()) if is_constant(v) else id(v) for v in operands)
        key = object() if eqn.effects else (eqn.primitive, tuple(sorted(eqn.params.items())), names)
        if key not in self.seen:
            self.seen[key] = operands, self._new(eqn, operands)  # the operands are held, so that their ids stay theirs
        return self.seen[key][1]

    def _new(self, eqn: Equation, operands: list[Value]) -> Sequence[Value]:
        name, nodes = eqn.primitive.name, [value for value in operands if isinstance(value, Node)]
        zeros = [not value.any() if is_constant(value) else id(value) in self.zeros for value in operands]
        if not nodes:
            results = bind(eqn, list(map(staged, operands)))
            if _gives_zeros(eqn, zeros):
                self.zeros.update(map(id, results))
            return results
        if name == "dot_general" and len(nodes) == 1 and _is_thin(eqn, isinstance(operands[1], Node)):
            return self.call(functools.partial(as_sums, eqn), [atom.aval for atom in eqn.invars], operands)
        for node in nodes:
            node.uses += 1
        self.steps.append(Step(eqn, operands, zeros, [Node() for _ in eqn.outvars]))
        return self.steps[-1].results


def _gives_zeros(eqn: Equation, zeros: list[bool]) -> bool:
    """A custom rule is given zeros for the tangents that are absent, and computes with them."""
    name = eqn.primitive.name
    if name in ("mul", "div"):
        return zeros[0] or (name == "mul" and zeros[1])
    if name == "select_n":
        return all(zeros[1:])
    if name in ("add", "add_any", "sub", "neg", "convert_element_type"):
        return all(zeros)
    places = moved_operands(eqn)
    return bool(places) and name != "gather" and all(zeros[i] for i in places)


def _is_thin(eqn: Equation, place: int) -> bool:
    """Whether a product has few multiplications for each element of its operand in this place."""
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    other = contraction(eqn, *(np.broadcast_to(False, aval.shape) for aval in avals[:2]))[1 - place]
    return len({aval.dtype for aval in avals}) == 1 and min(other.shape[1:]) <= _MOST_COPIES
