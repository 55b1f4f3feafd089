"""QR decompositions whose R has a positive diagonal, which makes them unique."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arrays import AnyArray
from ..tracing import over_batch

#: Up to this many columns, plain arithmetic that fuses with the loop around it beats a library call.
SMALL = 8

Factors = tuple[Float[Array, "N k"], Float[Array, "k k"]]


def orthonormalise(
    w: Float[Array, "N k"], *, householder: bool = False, scales: Float[Array, " N"] | None = None, revive: bool = False
) -> Factors:
    """Q and R of one matrix, by the fastest method for its size; with `householder`, by one that needs no guard.

    Given the `scales` of the rows, each row stays accurate on its own scale. With `revive`, a column that depends on
    the earlier ones gets a 0 or round-off in R, and Q stays orthonormal.
    """
    if w.shape[1] <= SMALL:
        return gram_schmidt(w, passes=2 if scales is None else 3, revive=revive)
    factor = householder_qr if householder else cholesky_qr
    if scales is None:
        return factor(w)
    order = jnp.argsort(-scales)  # Householder's method keeps small rows accurate if they come last
    q, r = factor(w[order])
    return q[jnp.argsort(order)], r


def positive_qr(w: AnyArray, xp: ModuleType = jnp) -> tuple[AnyArray, AnyArray]:
    """Householder QR from the library `xp`, batched."""
    q, r = xp.linalg.qr(w)
    signs = xp.where(xp.diagonal(r, 0, -2, -1) < 0, -1, 1).astype(r.dtype)
    return q * signs[..., None, :], r * signs[..., None]


def householder_qr(w: Float[Array, "N k"]) -> Factors:
    """`positive_qr` of one matrix, in a form that a GPU can do for a whole batch at once."""
    return lax.platform_dependent(w, cpu=positive_qr, default=by_reflectors)


@jax.custom_jvp
def by_reflectors(w: Float[Array, "N k"]) -> Factors:
    """Householder QR, with Q made from all the reflectors V at once: I - V T Vᵀ (Joffrain et al. 2006).

    On a GPU, the library makes the Q of each matrix in turn once they pass 128 x 128.
    """
    (n, k), (packed, tau) = w.shape, jnp.linalg.qr(w, mode="raw")
    identity, r = jnp.eye(n, k, dtype=w.dtype), jnp.triu(packed.T[:k])
    v = jnp.where(tau == 0, 0, jnp.tril(packed.T, -1) + identity)
    inverse = jnp.triu(v.T @ v, 1) + identity[:k] / jnp.where(tau == 0, 1, tau)
    q = identity - v @ lax.linalg.triangular_solve(inverse, v[:k].T, left_side=True, lower=False)
    signs = jnp.where(jnp.diagonal(r) < 0, -1, 1).astype(w.dtype)
    return q * signs[None], r * signs[:, None]


@by_reflectors.defjvp
def _by_reflectors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    q, r = by_reflectors(*primals)
    moved = lax.linalg.triangular_solve(r, tangents[0], left_side=False, lower=False)
    inside = q.T @ moved
    stretch = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r), (moved - q @ stretch, stretch @ r)


def orthonormalise_groups(w: Float[Array, "N k"], together: Bool[Array, "k k"]) -> Factors:
    """Orthonormalise each column against only the earlier ones that `together` joins it to. Groups must be far from
    dependent."""
    if w.shape[1] <= SMALL:
        return gram_schmidt(w, together, passes=1)
    r = lax.linalg.cholesky(jnp.where(together, w.T @ w, 0)).T
    return lax.linalg.triangular_solve(r, w, left_side=False, lower=False), r


def gram_schmidt(
    w: Float[Array, "N k"], together: Bool[Array, "k k"] | None = None, *, passes: int = 2, revive: bool = False
) -> Factors:
    """Classical Gram-Schmidt, unrolled. Two passes over each column make Q as good as Householder's."""
    (n, k), limits = w.shape, jnp.finfo(w.dtype)
    if k == 0:
        return w, jnp.zeros((0, 0), w.dtype)
    q_columns: list[Array] = []
    r_columns: list[Array] = []

    def project(v: Array) -> tuple[Array, Array]:
        """What is left of v outside the columns so far, and its overlaps with them."""
        j, q = len(q_columns), jnp.stack(q_columns)
        overlaps = (q * v[None]).sum(1)
        if together is not None:
            overlaps = jnp.where(together[:j, j], overlaps, 0)
        return v - (q * overlaps[:, None]).sum(0), overlaps

    for j, given in enumerate(jnp.unstack(w, axis=1)):
        v, above = project(given) if j else (given, jnp.zeros(0, w.dtype))
        if revive:  # a column of which only round-off is left starts again, from one with no special direction
            lost = (jnp.abs(v) < 8 * limits.eps * jnp.abs(given) + 1e3 * np.sqrt(limits.tiny)).all()
            v = jnp.where(lost, np.cos(np.arange(j * n + 1, j * n + n + 1) ** 2).astype(w.dtype), v)
        for _ in range(passes - 1 if j else 0):
            v, overlaps = project(v)
            above += jnp.where(lost, 0, overlaps) if revive else overlaps
        norm = jnp.sqrt((v * v).sum())
        q_columns.append(v * (1 / norm))
        pivot = jnp.where(lost, 0, norm) if revive else norm
        r_columns.append(jnp.concatenate([above, pivot[None], jnp.zeros(k - j - 1, w.dtype)]))
    return jnp.stack(q_columns, 1), jnp.stack(r_columns, 1)


def cholesky_qr(w: Float[Array, "N k"]) -> Factors:
    """QR from the Cholesky factor of WᵀW, which is all matrix products.

    That squares the condition number, so Q's loss of orthogonality is measured: first on two fixed vectors, which
    costs next to nothing, and in full if they show any. A small loss is repaired to first order, which leaves its
    square; a larger one falls back on Householder's method.
    """
    k, eps, gram = w.shape[1], jnp.finfo(w.dtype).eps, w.T @ w
    r, hopeless = lax.linalg.cholesky(gram, symmetrize_input=False).T, jnp.isnan(gram[0, 0])
    q = lax.linalg.triangular_solve(r, w, left_side=False, lower=False)

    def mend() -> Factors:
        identity = jnp.eye(k, dtype=w.dtype)
        defect = q.T @ q - identity
        change = jnp.triu(defect) - identity * defect / 2
        small = jnp.abs(defect).max() < jnp.sqrt(eps)
        return _unless(small | hopeless, (q - q @ change, r + change @ r), lambda: householder_qr(w))

    probes = np.cos(np.arange(2 * k) ** 2).astype(w.dtype).reshape(2, k)
    sound = jnp.stack([jnp.abs((q @ v) @ q - v) < 256 * eps for v in probes]).all()
    return _unless(sound | hopeless, (q, r), mend)


def _unless(good: Bool[Array, ""], factors: Factors, other: Callable[[], Factors]) -> Factors:
    """The factors if they are good, or else the other ones. A batch in which all are good never computes those."""

    def chosen() -> Factors:
        return jax.tree.map(lambda kept, new: jnp.where(good, kept, new), factors, other())

    return lax.cond(over_batch(~good, jnp.any), chosen, lambda: factors)
