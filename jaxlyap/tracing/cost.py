"""How much arithmetic a program has."""

import math
from typing import Any

from .interpret import equations
from .primitives import CALLS, moved_operands

#: What these cost is that of the equations inside them.
_ENCLOSING = {*CALLS, "while", "scan", "cond"}


def scalar_cost(jaxpr: Any) -> int:
    """About how many scalar operations a program comes to, counting each loop's body once."""
    return sum(map(_cost, equations(jaxpr)))


def _cost(eqn: Any) -> int:
    if eqn.primitive.name in _ENCLOSING or moved_operands(eqn):
        return 0
    if eqn.primitive.name == "dot_general":
        terms = math.prod(eqn.invars[0].aval.shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
        return 2 * terms * eqn.outvars[0].aval.size
    return max((getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars)), default=0)
