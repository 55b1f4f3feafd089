"""Instantaneous Lyapunov exponents and vectors (Nolan, Serra and Ross 2020)."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arguments import is_traced, real_array, whole
from ...arrays import Parameters, Scalar, State
from ...engine import Settings, Status, analysis, check_fits, one_blas_thread
from ...linalg import in_turn, oriented
from ...precision import resolve_dtype
from ...systems import Delay, Frozen, Map, System, freeze
from ..display import Table, exponent_table
from ..result import Result, warn

#: The Jacobians that are worked on at once hold about this many numbers.
_BATCH = 2**20


class Instantaneous(Result):
    """The rates at which small perturbations grow at given states, and their directions.

    Attributes:
        exponents: in descending order.
        vectors: orthonormal columns, each with its largest component positive.
        states, times: where and when they were taken.
    """

    exponents: Float[Array, "... k"]
    vectors: Float[Array, "... N k"]
    states: Float[Array, "... N"]
    times: Float[Array, "..."]

    def table(self) -> Table:
        return exponent_table(self)


@analysis()
def instantaneous(
    system: System, x: ArrayLike, t: ArrayLike = 0, *, k: int | None = None, dtype: Any = None
) -> Instantaneous:
    """The eigenvalues and eigenvectors of (J + Jᵀ)/2, for the Jacobian J at states `x`, `(..., N)`, and times `t`.

    They are the finite-time exponents, and the directions that grow at those rates, in the limit of a short time. For
    a map they are the logarithms of one step's singular values, and its right singular vectors. Along a trajectory,
    pass its `states` and `times`. `k` keeps only the first k, and the work is done in batches of bounded size.
    """
    if not isinstance(system, System):
        raise TypeError(f"instantaneous needs a system, but it was given {system!r}.")
    if system.kind is Delay:
        raise ValueError(
            "A delay equation has no instantaneous exponents: they would measure how its history is stored, and grow "
            "with the number of points. Use jl.windowed."
        )
    dtype = resolve_dtype(dtype)
    x, t = system.states(x, "x", dtype), real_array(t, "t")
    if not is_traced(x) and not np.isfinite(x).all(-1).any():
        raise ValueError("x holds NaN or inf in every state.")
    size, shape = x.shape[-1], system.ensemble_shape(x.shape[:-1], t.shape)
    if (k := size if k is None else whole(k, "k")) > size:
        raise ValueError(f"k is {k}, but the state has {size} components, so there are at most {size} vectors.")
    check_fits(math.prod(shape) * size * (k + 2) * dtype.itemsize, "Take fewer states, or a smaller k.")
    frozen, varying = freeze(system, size, dtype, at=(x, t))
    own = [values[system.member_numbers(shape).reshape(shape)] for values in varying]
    x, t = jnp.broadcast_to(x, (*shape, size)), jnp.broadcast_to(t, shape)
    with one_blas_thread():
        exponents, vectors, ok = jax.block_until_ready(_all_states(frozen, own, x, t, k))
    if not is_traced(ok) and (failed := np.size(ok) - np.count_nonzero(ok)):
        warn(f"At {failed} of {ok.size} states the state or its Jacobian isn't finite. Their results are NaN.")
    settings = {"system": system.name, "kind": system.kind.__name__, "coordinates": system.coordinates}
    return Instantaneous(
        ok=ok,
        status=jnp.where(ok, np.int32(Status.OK), np.int32(Status.NOT_FINITE)),
        parameters=system.parameters(),
        settings=Settings(settings | {"swept": system.swept, "wrap": frozen.wrap, "k": k, "dtype": dtype.name}),
        exponents=exponents,
        vectors=vectors,
        states=x,
        times=t,
    )


@eqx.filter_jit
def _all_states(frozen: Frozen, own: Parameters, x: Array, t: Array, k: int) -> tuple[Array, Array, Array]:
    def one(own: Parameters, x: State, t: Scalar) -> tuple[Array, Array, Array]:
        finite = jnp.isfinite(x).all()
        jacobian = jax.jacfwd(frozen.member(own).right_side)(jnp.where(finite, x, 1), t)
        ok = finite & jnp.isfinite(jacobian).all()
        exponents, vectors = _principal(frozen.kind is Map, jnp.where(ok, jacobian, 0))
        return jnp.where(ok, exponents[:k], np.nan), jnp.where(ok, vectors[:, :k], np.nan), ok

    return in_turn(one, t.shape, max(1, _BATCH // x.shape[-1] ** 2), own, x, t)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _principal(discrete: bool, jacobian: Array) -> tuple[Array, Array]:
    if discrete:
        _, stretches, rows = jnp.linalg.svd(jacobian)
        exponents, vectors = jnp.log(stretches), rows.T
    else:
        ascending, columns = jnp.linalg.eigh((jacobian + jacobian.T) / 2)
        exponents, vectors = ascending[::-1], columns[:, ::-1]
    return exponents, oriented(vectors)


@_principal.defjvp
def _principal_jvp(discrete: bool, primals: Any, tangents: Any) -> Any:
    """First-order perturbation theory, but vectors of equal exponents don't turn into each other, so all is finite."""
    (jacobian,), (change,) = primals, tangents
    exponents, vectors = _principal(discrete, jacobian)
    coupling = vectors.T @ (jacobian.T @ change if discrete else change) @ vectors
    coupling = (coupling + coupling.T) / 2
    levels = jnp.exp(2 * exponents) / 2 if discrete else exponents
    gaps = levels[None] - levels[:, None]
    sizes = jnp.maximum(jnp.abs(levels[None]), jnp.abs(levels[:, None]))
    distinct = jnp.abs(gaps) > 64 * jnp.finfo(gaps.dtype).eps * sizes
    rates = jnp.diagonal(coupling) / (jnp.where(levels > 0, 2 * levels, np.inf) if discrete else 1)
    return (exponents, vectors), (rates, vectors @ (coupling / jnp.where(distinct, gaps, np.inf)))
