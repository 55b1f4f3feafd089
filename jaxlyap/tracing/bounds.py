"""Find fixed indices that lie outside their array. JAX clamps them in silence, which would change a model."""

from typing import Any

import jax
import numpy as np
from jax import lax

from .fallback import attempt
from .interpret import interpret, is_constant
from .primitives import move


def index_out_of_bounds(closed: Any) -> tuple[int, ...] | None:
    """The shape of the first array that a closed jaxpr reads outside its bounds, or None."""
    found = []

    def rule(eqn: Any, operands: list[Any]) -> list[None]:
        if eqn.primitive.name in _CHECKS and all(map(is_constant, operands[1:])):
            shape = eqn.invars[0].aval.shape
            if not _CHECKS[eqn.primitive.name](eqn, shape, operands[1:]):
                found.append(shape)
        return [None] * len(eqn.outvars)

    with jax.numpy_rank_promotion("allow"):
        attempt("a check of indices", lambda: interpret(closed, [None] * len(closed.jaxpr.invars), rule), list)
    return found[0] if found else None


def _slice_fits(eqn: Any, shape: tuple[int, ...], starts: list[Any]) -> bool:
    return all(0 <= start <= n - size for start, size, n in zip(starts, eqn.params["slice_sizes"], shape, strict=True))


def _gather_fits(eqn: Any, shape: tuple[int, ...], indices: list[Any]) -> bool:
    if eqn.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return True  # the user chose what happens outside
    strict = eqn.replace(params={**eqn.params, "mode": lax.GatherScatterMode.FILL_OR_DROP})
    return move(strict, [np.zeros(shape, bool), *indices]) is not None


_CHECKS = {"dynamic_slice": _slice_fits, "gather": _gather_fits}
