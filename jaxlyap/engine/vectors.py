"""Orthonormalise the tangent vectors, and tell whether they were still independent."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arrays import AnyArray, Flag, Triangle, Vectors
from ..linalg import SMALL, diagonal, orthonormalise
from ..systems import Map
from .orbit import Member


def factor(member: Member, w: Vectors, single: Flag = False) -> tuple[Vectors, Triangle, Float[AnyArray, " k"], Flag]:
    """Q, R, the logarithms of R's diagonal, and whether those can be trusted.

    `single` says that the vectors have been through one step only. If a map has flattened them in that, its slope is
    zero: the logarithm is -inf, and a new vector takes the lost one's place.
    """
    setup, limits = member.setup, jnp.finfo(w.dtype)
    is_map, spare = setup.system.kind is Map, setup.trusted is not None
    basis, r = orthonormalise(w, householder=member.plan.householder, scales=setup.scales, revive=is_map or spare)
    stretches = diagonal(r)
    if setup.trusted is not None:
        idle = np.arange(len(r)) >= setup.trusted
        stretches = jnp.where(idle, jnp.maximum(stretches, limits.tiny**0.4), stretches)
    if setup.adaptive:  # a few accurate steps can't align them
        return basis, r, jnp.log(stretches), ((stretches > 0) & (stretches < jnp.inf)).all()
    if setup.scales is None:
        sizes = jnp.abs(r).sum(0) if len(r) <= SMALL else jnp.ones_like(stretches) @ jnp.abs(r)
    else:
        sizes = (jnp.abs(w) / setup.scales[:, None]).max(0) / (jnp.abs(basis) / setup.scales[:, None]).max(0)
    # Below this share of its column, a diagonal entry has fewer than three right digits. NaN fails the test too.
    independent = (stretches > limits.eps**0.8 * sizes)[: setup.trusted].all()
    if not is_map:
        return basis, r, jnp.log(stretches), independent
    lost = stretches <= (4 * limits.eps * sizes if len(r) > SMALL else 0)
    logs = jnp.where(lost, -jnp.inf, jnp.log(jnp.where(lost, 1, stretches)))
    # R stays invertible, for the passes that solve with it.
    r = jnp.where(jnp.eye(len(r), dtype=bool) & lost[None], limits.eps**2 * jnp.where(sizes > 0, sizes, 1)[None], r)
    return basis, r, logs, independent | (single & (sizes < jnp.inf).all())
