"""Distances between two copies of vectors, the rates at which they fall, and the rates that a spectrum predicts."""

from types import ModuleType

import numpy as np

from ...arrays import AnyArray, PerMember
from ...linalg import root
from .centre import Groups


def span_distance(first: AnyArray, second: AnyArray, xp: ModuleType) -> AnyArray:
    """`subspace_distance` for orthonormal columns, in the library `xp`, so that no width needs compiling."""
    outside = second - first @ (first.mT @ second)
    return root(xp.linalg.eigvalsh(outside.mT @ outside)[..., -1], xp)


def fitted_rates(times: np.ndarray, distances: PerMember, xp: ModuleType) -> PerMember:
    """Least-squares slopes of -ln(distances), `(size, m, columns)`, with each sample weighted by the time before it.

    The fit ends where round-off takes over: at a floor or, since errors can build up again, at a tiny least distance.
    It is NaN with fewer than two samples before that.
    """
    floor, tiny = (np.finfo(distances.dtype).eps ** power for power in (0.75, 0.5))
    above = xp.cumsum(~(distances > floor), 1) == 0
    used = above & (np.arange(len(times))[None, :, None] <= xp.argmin(distances, 1)[:, None])
    used = xp.where((used.sum(1, keepdims=True) > 1) & (distances.min(1, keepdims=True) < tiny), used, above)
    weights, t = xp.where(used, np.diff(times, prepend=0)[None, :, None], 0), times[None, :, None]
    centred = t - (weights * t).sum(1, keepdims=True) / xp.where(above[:, :1], weights.sum(1, keepdims=True), 1)
    enough = used.sum(1) > 1
    spread = xp.where(enough, (weights * centred**2).sum(1), 1)
    slopes = -(weights * centred * xp.log(xp.where(used, distances, 1))).sum(1) / spread
    return xp.where(enough, slopes, np.nan)


def spectral_gaps(exponents: PerMember, groups: Groups, length: int, xp: ModuleType) -> dict[str, PerMember]:
    """Forwards a span meets at the gap below it, and a vector at the lesser of its two; backwards, at that above."""
    edge = xp.full_like(exponents[:, :1], np.inf)
    last = edge if exponents.shape[1] == length else xp.full_like(edge, np.nan)
    gaps = xp.concatenate([edge, xp.abs(xp.diff(exponents)), last], 1)
    above, below = gaps[:, :-1], gaps[:, 1:]
    return {
        "forward_gaps": xp.where(above < below, above, below),
        "forward_subspace_gaps": below[:, np.array([group[-1] for group in groups])],
        "backward_gaps": above,
        "backward_subspace_gaps": above[:, np.array([group[0] for group in groups])],
    }
