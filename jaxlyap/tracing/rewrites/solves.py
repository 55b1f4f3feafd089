"""Small linear systems, such as a pendulum's mass matrix, as plain arithmetic in place of a call to LAPACK."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..interpret import as_call, bodies, equations, substituted
from ..primitives import AnyJaxpr, Aval, Equation

#: The most unknowns in a small system. The code grows as their cube, and the limit is an estimate.
_LARGEST = 6


def with_small_solves(jaxpr: AnyJaxpr) -> AnyJaxpr:
    """The same jaxpr, with its small linear systems written out. In a branch or a loop, pivots would pass for jumps."""
    return substituted(jaxpr, _is_small_solve, _written_out, only_within="jit")


def _written_out(eqn: Equation) -> Equation:
    return as_call(eqn, _solve) if _is_small_solve(eqn) else eqn


def _is_small_solve(eqn: Equation) -> bool:
    """Whether an equation is `jnp.linalg.solve` of one small real matrix, as `jnp.linalg.inv` is too."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != "solve" or len(eqn.invars) != 2:
        return False
    a, b = (atom.aval for atom in eqn.invars)
    square = a.ndim == 2 and b.ndim in (1, 2) and 0 < a.shape[0] == a.shape[1] == b.shape[0] <= _LARGEST
    return square and a.dtype == b.dtype and a.dtype.kind == "f" and str(bodies(eqn)) == _solve_text(a, b)


@functools.lru_cache(64)
def _solve_text(a: Aval, b: Aval) -> str:
    """The program of JAX's own `solve`. A function of the user's may have the same name."""
    return str(bodies(next(equations(jax.make_jaxpr(jnp.linalg.solve)(a, b).jaxpr))))


def _solve(a: Float[Array, "n n"], b: Array) -> Array:
    """What `jnp.linalg.solve` gives, to round-off."""
    return _times(_inverse(a), b.reshape(len(b), -1)).reshape(b.shape)


def _times(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None]).sum(1)


@jax.custom_jvp
def _inverse(a: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting."""
    n = len(a)
    rows = list(jnp.unstack(jnp.concatenate([a, np.eye(n, dtype=a.dtype)], 1)))
    for j in range(n):  # each turn drops the column that it clears
        for i in range(j + 1, n):
            swap = jnp.abs(rows[i][0]) > jnp.abs(rows[j][0])
            rows[j], rows[i] = jnp.where(swap, rows[i], rows[j]), jnp.where(swap, rows[j], rows[i])
        pivot = rows[j][1:] * (1 / rows[j][0])
        rows = [pivot if i == j else row[1:] - row[0] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -_times(_times(inverse, *tangents), inverse)
