"""One operation on many members at once, with the members' axis last."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..interpret import bind
from ..primitives import ELEMENTWISE, REDUCTIONS

#: A reduction of up to this many terms is written out, since XLA's own doesn't fill the lanes.
_MOST_TERMS = 64


def widen(value: Any, width: int) -> Any:
    """The same value for every member."""
    return lax.broadcast_in_dim(value, (*np.shape(value), width), range(np.ndim(value)))


def widened(eqn: Any, operands: Sequence[Any], wide: Sequence[bool], width: int) -> list[Any]:
    """The results of an equation whose `wide` operands have the members' axis."""
    name, params = eqn.primitive.name, eqn.params
    shape = (*eqn.outvars[0].aval.shape, width) if eqn.outvars else ()

    def full(value: Any, flag: bool) -> Any:
        if np.shape(value) == shape if flag else not (np.ndim(value) or name in ("select_n", "clamp")):
            return value
        return lax.broadcast_in_dim(value, shape, [*range(np.ndim(value) - flag), *[len(shape) - 1] * flag])

    if name in ELEMENTWISE:
        return bind(eqn, list(map(full, operands, wide)))
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(operands[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(operands[0], shape)]
    if name == "transpose":
        return [lax.transpose(operands[0], (*params["permutation"], len(shape) - 1))]
    if name in ("concatenate", "stack", "split", "unstack", "squeeze", "rev", "seed"):
        return bind(eqn, [value if flag else widen(value, width) for value, flag in zip(operands, wide, strict=True)])
    if name in REDUCTIONS and 0 < eqn.invars[0].aval.size <= _MOST_TERMS * eqn.outvars[0].aval.size:
        value, operation = operands[0], REDUCTIONS[name]
        for axis in sorted(params["axes"], reverse=True):
            combine = getattr(lax, f"bitwise_{operation}" if operation in ("and", "or") else operation)
            value = functools.reduce(combine, jnp.unstack(value, axis=axis))
        return [value]
    return jax.vmap(lambda *one: bind(eqn, one), [-1 if flag else None for flag in wide], -1)(*operands)
