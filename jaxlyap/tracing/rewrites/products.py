"""Write a program's small matrix products and linear systems as multiplications and sums.

Derivatives and `vmap` turn `p @ p` or `A @ x` into products of matrices. XLA hands those to a library, which is slow
for small ones and keeps the loop around them from being one kernel.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from ..fallback import attempt
from ..interpret import bind, equations
from ..primitives import contraction
from .inverses import is_small_solve, solve

#: The most multiplications in a small product.
_SMALL = 128


def _is_small_product(eqn: Any) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    left, right, out = (atom.aval for atom in (*eqn.invars, *eqn.outvars))
    terms = math.prod(left.shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
    return left.dtype == right.dtype == out.dtype != bool and 0 < out.size * terms <= _SMALL


def _has_small_product(jaxpr: Any) -> bool:
    return any(_is_small_product(eqn) or is_small_solve(eqn) for eqn in equations(jaxpr))


def as_sums(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """A `dot_general`, as multiplications and sums."""
    left, right = contraction(eqn, *jax.tree.map(jnp.asarray, operands))
    out = eqn.outvars[0].aval
    return [(left[:, :, None] * right[:, None]).sum(-1, out.dtype).reshape(out.shape)]


def without_small_products(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr, with its small products written out. Custom derivative rules are kept."""
    if not _has_small_product(jaxpr):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if _is_small_product(eqn):
            results = attempt("a product as sums", *(functools.partial(f, eqn, operands) for f in (as_sums, bind)))
        elif is_small_solve(eqn):
            results = [solve(*map(jnp.asarray, operands))]
        elif eqn.primitive.name == "jit" and _has_small_product(eqn.params["jaxpr"].jaxpr):
            results = without_small_products(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, *operands)
        else:
            results = bind(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
