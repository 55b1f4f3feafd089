"""Products of triangular factors whose rows differ by more than a float can hold, and their singular values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..arrays import AnyArray, Triangle
from .triangular import diagonal, times

Logs = Float[AnyArray, " k"]

#: Jacobi's method converges quadratically, and takes about ten sweeps at most.
_MOST_SWEEPS = 40


class Graded(NamedTuple):
    """The upper triangular matrix diag(exp(logs)) @ rows, with rows of length 1.

    A product that starts from generic vectors has logs in about descending order, and well-conditioned rows.
    """

    logs: Logs
    rows: Triangle

    def after(self, r: Triangle) -> "Graded":
        """The product r @ self, for an upper triangular r."""
        k, r = len(r), r.astype(self.rows.dtype)
        upper = np.triu(np.ones((k, k), bool))
        tops = lax.stop_gradient(jnp.where(upper, self.logs[None], -jnp.inf).max(1))
        weights = r * jnp.exp(jnp.where(upper, self.logs[None] - tops[:, None], 0))
        rows = times(weights, self.rows)
        lengths = jnp.sqrt(jnp.maximum((rows * rows).sum(1), jnp.finfo(rows.dtype).tiny))
        return Graded(tops + jnp.log(lengths), rows / lengths[:, None])


def singular(product: Graded) -> tuple[Logs, Triangle]:
    """The logarithms of the singular values, descending, and the right singular vectors as columns.

    One-sided Jacobi rotations keep every value's relative accuracy, however small it is (Demmel and Veselić 1992).
    """
    return _rotated(*product)[:2]


@jax.custom_jvp
def _rotated(logs: Logs, rows: Triangle) -> tuple[Logs, Triangle, Triangle]:
    """ln σ, V, and the G for which G @ rows is Vᵀ."""
    k, limits = len(logs), jnp.finfo(rows.dtype)
    own = np.arange(k)

    def rotate(carry: Any, partner: AnyArray) -> tuple[Any, AnyArray]:
        logs, both = carry
        apart, other = logs - logs[partner], both[partner]
        cosine = jnp.where(partner == own, 0, (both[:, :k] * other[:, :k]).sum(1))
        ratio, gap = jnp.exp(-2 * jnp.abs(apart)), -jnp.expm1(-2 * jnp.abs(apart))
        # The rotation's tangent over the ratio of the two rows' sizes, which stays finite as that ratio underflows.
        slope = 2 * cosine / jnp.maximum(gap + jnp.sqrt(gap**2 + 4 * ratio * cosine**2), limits.tiny)
        slope = jnp.where(jnp.abs(cosine) > limits.eps, slope, 0)
        larger = (apart > 0) | ((apart == 0) & (own < partner))
        both = both + jnp.where(larger, ratio * slope, -slope)[:, None] * other
        lengths = jnp.sqrt(jnp.maximum((both[:, :k] ** 2).sum(1), limits.tiny))
        logs = logs + jnp.log(lengths) - jnp.log1p(ratio * slope**2) / 2
        return (logs, both / lengths[:, None]), jnp.abs(cosine).max()

    def sweep(state: Any) -> Any:
        count, _, carry = state
        # In round i, row j meets row i - j, so every two meet once. A row that sits out is its own partner.
        carry, cosines = lax.scan(rotate, carry, (own[:, None] - own) % k)
        return count + 1, cosines.max() > 8 * np.sqrt(k) * limits.eps, carry

    start = logs, jnp.concatenate([rows, jnp.eye(k, dtype=rows.dtype)], 1)  # each rotation turns the rows and G alike
    logs, both = lax.while_loop(lambda state: state[1] & (state[0] < _MOST_SWEEPS), sweep, (0, True, start))[2]
    order = jnp.argsort(-logs)
    return logs[order], both[order, :k].T, both[order, k:]


@_rotated.defjvp
def _rotated_jvp(primals: Any, tangents: Any) -> Any:
    """Perturbation theory in ratios of singular values, which can't overflow. Equal ones keep their vectors."""
    (_, rows), (d_logs, d_rows) = primals, tangents
    logs, vectors, mix = out = _rotated(*primals)
    change = mix @ (d_logs[:, None] * rows + d_rows) @ vectors
    apart = logs[None] - logs[:, None]
    distinct = jnp.abs(apart) > 64 * jnp.finfo(logs.dtype).eps
    ratio = jnp.exp(-2 * jnp.where(distinct, jnp.abs(apart), 1))
    turn = jnp.where(apart > 0, change.T + ratio * change, -change - ratio * change.T) * (distinct / (1 - ratio))
    return out, (diagonal(change), vectors @ turn, mix * d_logs[None] - (change + turn) @ mix)
