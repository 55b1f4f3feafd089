"""How much arithmetic a program has."""

from .interpret import equations
from .primitives import CALLS, AnyJaxpr, Equation, moved_operands, multiplications

#: What these cost is that of the equations inside them.
_ENCLOSING = {*CALLS, "while", "scan", "cond"}


def scalar_cost(jaxpr: AnyJaxpr) -> int:
    """About how many scalar operations a program comes to, counting each loop's body once."""
    return sum(map(_cost, equations(jaxpr)))


def _cost(eqn: Equation) -> int:
    if eqn.primitive.name in _ENCLOSING or moved_operands(eqn):
        return 0
    if eqn.primitive.name == "dot_general":
        return 2 * multiplications(eqn)
    return max((getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars)), default=0)
