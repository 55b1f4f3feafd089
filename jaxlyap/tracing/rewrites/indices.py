"""Work out once the indices that a program computes from nothing, as `jnp.triu_indices` does."""

import jax
import numpy as np
from jax.extend.core import Literal

from ...arrays import AnyArray
from ..fallback import Declined
from ..interpret import Walker, equations, fold_by_xla, inside
from ..primitives import AnyJaxpr, Atom, Equation, bind, kind

#: The walk can't fold these, so no later pass could read the indices that come from them.
_OPAQUE = {"cumsum", "sort", "scatter-add", "call_hi_primitive"}


def with_known_indices(closed: AnyJaxpr) -> AnyJaxpr:
    """The same program, with its fixed part as constants if that hides indices."""
    if not any(eqn.primitive.name in _OPAQUE for eqn in equations(closed.jaxpr)):
        return closed
    search = _Search()
    search.run(closed, [False] * len(closed.in_avals))
    if not any(part.primitive.name in _OPAQUE for eqn in search.fixed for part in (eqn, *inside(eqn))):
        return closed
    return jax.make_jaxpr(lambda *arguments: _Folding(search.fixed).run(closed, arguments))(*closed.in_avals)


class _Search(Walker):
    """Finds the fixed equations, which depend on no argument and no array of real numbers. A value says if it is."""

    simplifies, entered = False, ()

    def __init__(self) -> None:
        self.fixed: set[Equation] = set()

    def constant(self, value: AnyArray, atom: Atom) -> bool:
        return isinstance(atom, Literal) or (isinstance(value, np.ndarray) and value.dtype.kind in "biu")

    def rule(self, eqn: Equation, operands: list[bool]) -> list[bool]:
        if all(operands) and not eqn.effects and all(map(kind, eqn.outvars)):
            self.fixed.add(eqn)
        return [eqn in self.fixed] * len(eqn.outvars)


class _Folding(Walker):
    simplifies, entered = False, ()

    def __init__(self, fixed: set[Equation]) -> None:
        self.fixed = fixed

    def rule(self, eqn: Equation, operands: list[AnyArray]) -> list[AnyArray]:
        try:
            return fold_by_xla(eqn, operands) if eqn in self.fixed else bind(eqn, operands)
        except NotImplementedError as error:
            raise Declined(f"{eqn.primitive.name} can't be run by itself") from error
