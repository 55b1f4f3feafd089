"""Triangular matrices."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .qr import SMALL


def diagonal(r: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The diagonal as a strided slice, which fuses with the loop around it, and so does its derivative."""
    return lax.slice(r.ravel(), (0,), (r.size,), (len(r) + 1,))


def times(r: Float[Array, "k k"], b: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """RB: written out when it is small, with no library call."""
    return r @ b if len(r) > SMALL else sum(r[:, j, None] * b[None, j] for j in range(len(r)))  # type: ignore[return-value]


def solve_upper(r: Float[Array, "k k"], b: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """R⁻¹B for upper triangular R: by unrolled back substitution when it is small, with no library call."""
    k = r.shape[0]
    if k > SMALL:
        return lax.linalg.triangular_solve(r, b, left_side=True, lower=False)
    rows: dict[int, Array] = {}
    for i in reversed(range(k)):
        rows[i] = (b[i] - sum(r[i, j] * row for j, row in rows.items())) * (1 / r[i, i])
    return jnp.stack([rows[i] for i in range(k)])
