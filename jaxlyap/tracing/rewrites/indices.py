"""Work out once the indices that a program computes from nothing, as `jnp.triu_indices` does."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ...contexts import eagerly
from ..interpret import bind, equations

#: Where fixed indices come from these, no later rewriting could read them.
_OPAQUE = {"cumsum", "sort", "scatter-add", "call_hi_primitive"}


def with_known_indices(closed: Any) -> Any:
    """The same program, with all that depends on no argument and no real constant as constants, if it hides indices."""
    jaxpr = closed.jaxpr
    pairs = zip(jaxpr.constvars, closed.consts, strict=True)
    known = {var: value for var, value in pairs if isinstance(value, np.ndarray) and value.dtype.kind in "biu"}
    fixed, rest, reached = [], [], set(known)
    for eqn in jaxpr.eqns:
        plain = not eqn.effects and all(isinstance(var.aval.dtype, np.dtype) for var in eqn.outvars)
        if plain and all(isinstance(atom, Literal) or atom in reached for atom in eqn.invars):
            fixed.append(eqn)
            reached.update(eqn.outvars)
        else:
            rest.append(eqn)
    if not any(eqn.primitive.name in _OPAQUE for eqn in equations(jaxpr.replace(eqns=fixed))):
        return closed

    def run(eqns: list[Any], values: dict[Any, Any]) -> dict[Any, Any]:
        for eqn in eqns:
            operands = [atom.val if isinstance(atom, Literal) else values[atom] for atom in eqn.invars]
            values.update(zip(eqn.outvars, bind(eqn, operands), strict=True))
        return values

    with eagerly(tracers=False):
        known = {var: np.asarray(value) for var, value in run(fixed, known).items()}

    def remainder(*arguments: Any) -> list[Any]:
        given = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))
        values = run(rest, given | known)
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in jaxpr.outvars]

    return jax.make_jaxpr(remainder)(*closed.in_avals)
