"""Benettin's and Ginelli's algorithms in plain JAX. `step` takes a state, `(N,)`, to the next one."""

import jax
import jax.numpy as jnp
from jax import lax


def qr(w):
    """The QR decomposition in which R's diagonal is positive."""
    q, r = jnp.linalg.qr(w)
    signs = jnp.sign(jnp.diag(r))
    return q * signs, signs[:, None] * r


def forward(step, x, q, n):
    """Take a state and orthonormal vectors through n steps. Returns their end, and each step's x, Q and R."""

    def advance(carry, _):
        x, q = carry
        next_q, r = qr(jax.jacfwd(step)(x) @ q)  # J Q = Q' R
        return (step(x), next_q), (x, q, r)

    return lax.scan(advance, (x, q), length=n)


def benettin(step, x, q, n, transient):
    """The Lyapunov exponents per step: the mean logarithms of R's diagonal, over n steps after a transient."""
    (x, q), _ = forward(step, x, q, transient)
    _, (_, _, rs) = forward(step, x, q, n)
    return jnp.log(jnp.diagonal(rs, axis1=1, axis2=2)).mean(0)


def ginelli(step, x, q, n, transient):
    """n states in a row and their covariant vectors, `(n, N, k)`, with a transient on either side."""
    (x, q), _ = forward(step, x, q, transient)
    _, (xs, qs, rs) = forward(step, x, q, n + transient)

    def retreat(c, r):
        c = jax.scipy.linalg.solve_triangular(r, c)  # C = R⁻¹ C'
        c = c / jnp.linalg.norm(c, axis=0)
        return c, c

    _, cs = lax.scan(retreat, jnp.eye(q.shape[1]), rs, reverse=True)
    return xs[:n], qs[:n] @ cs[:n]
