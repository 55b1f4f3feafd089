"""A walk through a jaxpr that inlines calls, skips dead code and folds constants."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from .primitives import CALLS, FOLDS, agrees, move

Rule = Callable[[Any, list[Any]], Sequence[Any]]


def is_constant(value: Any) -> bool:
    """Whether a value met in the walk is known now; such values are plain NumPy arrays."""
    return isinstance(value, np.ndarray | np.generic) and value.dtype != object


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those inside its calls and loops included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def bind(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to other operands."""
    out = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(out) if eqn.primitive.multiple_results else [out]


def interpret(closed: Any, arguments: Sequence[Any], rule: Rule, *, whole: Sequence[str] = ()) -> list[Any]:
    """Evaluate a closed jaxpr, with `rule(equation, operands)` giving the results of all that isn't constant.

    The calls named in `whole` go to the rule, and aren't inlined.
    """
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update({var: _known(value, var) for var, value in zip(jaxpr.constvars, consts, strict=True)})

    def read(atom: Any) -> Any:
        return _known(atom.val, atom) if isinstance(atom, Literal) else values[atom]

    for eqn in live_equations(jaxpr):
        operands = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name in CALLS and eqn.primitive.name not in whole:
            results: Sequence[Any] = interpret(eqn.params[CALLS[eqn.primitive.name]], operands, rule, whole=whole)
        else:
            results = _fold(eqn, operands) or rule(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _known(value: Any, atom: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or not isinstance(atom.aval.dtype, np.dtype):
        return value
    return np.asarray(value, atom.aval.dtype).view(np.ndarray)


def live_equations(jaxpr: Any) -> list[Any]:
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    kept = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or needed.intersection(eqn.outvars):
            kept.append(eqn)
            needed.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return kept[::-1]


def _fold(eqn: Any, operands: list[Any]) -> list[np.ndarray] | None:
    """The results of an equation on constants, or None if it has to be left to the program."""
    if not all(map(is_constant, operands)) or not eqn.outvars:
        return None
    name, aval = eqn.primitive.name, eqn.outvars[0].aval
    if name == "seed" or not isinstance(aval.dtype, np.dtype) or not agrees(name, operands, aval.dtype):
        return None
    if name == "empty2":
        return [np.zeros(aval.shape, aval.dtype)]
    if name == "iota":
        return [np.indices(aval.shape, aval.dtype)[eqn.params["dimension"]]]
    if name in FOLDS:
        with np.errstate(all="ignore"):
            return [np.asarray(FOLDS[name](*operands)).astype(aval.dtype)]
    return move(eqn, operands)
