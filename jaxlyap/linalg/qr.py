"""QR decompositions whose R has a positive diagonal, which makes them unique."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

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
    factor = positive_qr if householder else cholesky_qr
    if scales is None:
        return factor(w)
    order = jnp.argsort(-scales)  # Householder's method keeps small rows accurate if they come last
    q, r = factor(w[order])
    return q[jnp.argsort(order)], r


def positive_qr(w: Any, xp: Any = jnp) -> Any:
    """Householder QR from the library `xp`, batched."""
    q, r = xp.linalg.qr(w)
    signs = xp.where(xp.diagonal(r, 0, -2, -1) < 0, -1, 1).astype(r.dtype)
    return q * signs[..., None, :], r * signs[..., None]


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
    done: list[Array] = []
    columns = []
    for j, given in enumerate(jnp.unstack(w, axis=1)):
        v, above = given, jnp.zeros(j, w.dtype)
        for sweep in range(passes if j else 1):
            if j:
                q = jnp.stack(done)
                overlap = (q * v[None]).sum(1)
                overlap = overlap if together is None else jnp.where(together[:j, j], overlap, 0)
                v = v - (q * overlap[:, None]).sum(0)
            if revive and not sweep:
                lost = (jnp.abs(v) < 8 * limits.eps * jnp.abs(given) + 1e3 * np.sqrt(limits.tiny)).all()
                v = jnp.where(lost, np.cos(np.arange(j * n + 1, j * n + n + 1) ** 2).astype(w.dtype), v)
            if j:
                above += jnp.where(lost, 0, overlap) if revive and sweep else overlap
        norm = jnp.sqrt((v * v).sum())
        done.append(v * (1 / norm))
        norm = jnp.where(lost, 0, norm) if revive else norm
        columns.append(jnp.concatenate([above, norm[None], jnp.zeros(k - j - 1, w.dtype)]))
    return (jnp.stack(done, 1), jnp.stack(columns, 1)) if k else (w, jnp.zeros((0, 0), w.dtype))


def cholesky_qr(w: Float[Array, "N k"]) -> Factors:
    """QR from the Cholesky factor of WᵀW, which is all matrix products.

    That squares the condition number, so Q's loss of orthogonality is measured: first on two fixed vectors, which
    costs next to nothing, and in full if they show any. A small loss is repaired to first order, which leaves its
    square; a larger one falls back on Householder's method.
    """
    k, eps = w.shape[1], jnp.finfo(w.dtype).eps
    r = lax.linalg.cholesky(w.T @ w, symmetrize_input=False).T
    q = lax.linalg.triangular_solve(r, w, left_side=False, lower=False)

    def mend() -> Factors:
        identity = jnp.eye(k, dtype=w.dtype)
        defect = q.T @ q - identity
        change = jnp.triu(defect) - identity * defect / 2
        small = jnp.abs(defect).max() < jnp.sqrt(eps)
        return lax.cond(small, lambda: (q - q @ change, r + change @ r), lambda: positive_qr(w))

    probes = np.cos(np.arange(2 * k) ** 2).astype(w.dtype).reshape(2, k)
    sound = jnp.stack([jnp.abs((q @ v) @ q - v) < 256 * eps for v in probes]).all()
    return lax.cond(sound, lambda: (q, r), mend)
