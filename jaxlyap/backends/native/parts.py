"""Cut a program that needs library calls into parts: XLA makes the calls, and the loops between them are kernels."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from ...tracing.interpret import bind, equations, live_equations
from ...tracing.primitives import CALLS
from ..ir.translate import objection_to
from .ffi import PART

#: The primitives whose jaxprs are run as they stand, so that parts of those can be replaced.
_ENTERED = {*CALLS, "while", "scan", "cond"}
#: So many sines repay the call of a kernel.
_FEWEST_SINES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class _Part:
    """A closed jaxpr that JAX's own passes don't look into."""

    closed: Any = dataclasses.field(repr=False)


def has_parts(jaxpr: Any) -> bool:
    return any(eqn.primitive is PART for eqn in equations(jaxpr))


@functools.lru_cache(128)  # the stages of a step call the same jaxpr, and so share its kernels
def with_parts(program: Any) -> Any:
    """The same jaxpr, closed or not, in which each stretch with much work and no library call is one equation."""
    jaxpr = getattr(program, "jaxpr", program)
    live, eqns = live_equations(jaxpr), list[Any]()
    last_read = {atom: i for i, eqn in enumerate(live) for atom in eqn.invars if not isinstance(atom, Literal)}
    last_read |= {atom: len(live) for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    done = 0
    for is_ours, group in itertools.groupby(live, lambda eqn: objection_to(eqn) is None):
        stretch = list(group)
        done += len(stretch)
        if not is_ours:
            eqns += map(_entered, stretch)
        elif any(map(_is_work, stretch)):
            eqns += _as_one(stretch, [var for eqn in stretch for var in eqn.outvars if last_read.get(var, 0) >= done])
        else:
            eqns += stretch
    cut = jaxpr.replace(eqns=eqns)
    return cut if jaxpr is program else program.replace(jaxpr=cut)


def _is_work(eqn: Any) -> bool:
    """XLA is slow at loops; and it takes sines one at a time, and again for each of their uses."""
    if eqn.primitive.name in ("sin", "cos"):
        return eqn.outvars[0].aval.size >= _FEWEST_SINES
    inside = (inner for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
    return eqn.primitive.name in ("while", "scan") or any(map(_is_work, inside))


def _entered(eqn: Any) -> Any:
    def cut(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return with_parts(value)
        is_branches = isinstance(value, tuple) and value and isinstance(value[0], ClosedJaxpr | Jaxpr)
        return tuple(map(with_parts, value)) if is_branches else value

    if eqn.primitive.name not in _ENTERED:
        return eqn
    return eqn.replace(params={name: cut(value) for name, value in eqn.params.items()})


def _as_one(stretch: Sequence[Any], results: list[Any]) -> list[Any]:
    made = {var for eqn in stretch for var in eqn.outvars}
    read = (atom for eqn in stretch for atom in eqn.invars if not isinstance(atom, Literal))
    arguments = [var for var in dict.fromkeys(read) if var not in made]
    if not arguments:
        return list(stretch)

    def run(*given: Any) -> list[Any]:
        values = dict(zip(arguments, given, strict=True))
        for eqn in stretch:
            operands = [atom.val if isinstance(atom, Literal) else values[atom] for atom in eqn.invars]
            values.update(zip(eqn.outvars, bind(eqn, operands), strict=True))
        return [values[var] for var in results]

    part = _Part(jax.make_jaxpr(run)(*(var.aval for var in arguments)))
    return [stretch[0].replace(primitive=PART, invars=arguments, outvars=results, params={"part": part, "owned": None})]
