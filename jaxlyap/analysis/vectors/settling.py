"""Transients that end when two independent copies of the vectors agree.

Orthonormal vectors converge boundary by boundary: boundary b is the span of the first b, and it converges at the gap
between exponents b - 1 and b. Copies also meet like a power of time between equal exponents, which proves nothing
(du Plessis 2024), so a boundary counts only if the growths on its two sides have parted exponentially.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine import Run
from .centre import centre_pair, slow_growth

#: What is known of a boundary: nothing yet; its two exponents are equal; it has converged.
OPEN, TIED, RESOLVED = range(3)

#: The distance at which two copies agree, by the bytes in a number.
_AGREEMENT = {8: 1e-10, 4: 1e-4}
#: A tie ends the search, so it is declared late: after this many times the time that the last resolved pair took, and
#: after this many intervals, since a wide gap says nothing of how narrow the next may be. Both are empirical; with less
#: patience, Rössler's exponents of 0.07 and 0 were called equal.
_PATIENCE, _TIE_INTERVALS = 32, 50_000
_FIRST_INTERVALS = 16
#: A gap in the logarithms of growth that moves by less than this is standing still.
_STILL = 0.01
#: As time doubles, an exponential keeps its pace and a power law's halves. This share lies between the two.
_STEADY = 0.7


class Copies(NamedTuple):
    """Two sets of orthonormal vectors `(size, n, columns)`, the first's growth, and which members are still sound."""

    first: np.ndarray
    second: np.ndarray
    growth: np.ndarray
    ok: np.ndarray


class Settled(NamedTuple):
    """A transient's steps and its first copy's vectors; and for each member and boundary 1, 2, ..., the verdict and the
    distance between the copies."""

    steps: int
    vectors: np.ndarray
    verdicts: np.ndarray
    distances: np.ndarray


def settle(
    run: Run,
    measure: Callable[[int, int], Copies],
    most: int,
    factor: float,
    known: Settled | None = None,
    least: int = 1,
) -> Settled:
    """Lengthen a transient by `factor` at a time, from at least `least` up to `most` steps, until no boundary is open.

    `measure(done, steps)` goes on from `done` steps to `steps`, and gives the copies. `known` is another transient over
    the same exponents: only what it tied can be tied here, and only after as many steps.
    """
    done, steps = 0, min(most, max(least, _FIRST_INTERVALS * run.interval))
    most_resolved, resolved_at = np.zeros(run.size, int), np.full(run.size, np.inf)
    agreement, tied = _AGREEMENT[run.dtype.itemsize], np.zeros((), bool)
    history: dict[int, np.ndarray] = {}
    while True:
        copies = measure(done, steps)
        with np.errstate(all="ignore"):
            distances = _boundary_distances(copies.first, copies.second)
            gaps = history[steps] = -np.diff(copies.growth)
        parted = np.abs(gaps) > 2 * slow_growth(steps)
        resolved = parted & (gaps > -math.log(agreement)) & (distances < agreement)
        resolved_at = np.where(resolved.sum(1) > most_resolved, steps, resolved_at)
        most_resolved = np.maximum(most_resolved, resolved.sum(1))

        if known is None:
            may_tie = (most_resolved > 0)[:, None]
            waited = steps >= np.maximum(_PATIENCE * resolved_at, _TIE_INTERVALS * run.interval)
        else:
            may_tie = known.verdicts[:, : gaps.shape[1]] == TIED
            waited = np.full(run.size, steps >= known.steps)
        by_theory = np.arange(gaps.shape[1]) == centre_pair(run)
        equal = by_theory | (waited[:, None] & ~_widening(history))
        # A tie stands until the growths part, or else some member of an ensemble would always seem to widen by chance.
        tied = (tied | (may_tie & equal)) & ~parted

        verdicts = np.select([resolved, tied], [RESOLVED, TIED], OPEN)
        if run.everywhere((verdicts[copies.ok] != OPEN).all()) or steps >= most:
            return Settled(steps, copies.first, verdicts, distances)
        done, steps = steps, min(most, math.ceil(steps * factor / run.interval) * run.interval)


def _widening(history: dict[int, np.ndarray]) -> np.ndarray:
    """Which gaps, given by the steps at which they were seen, have kept their pace over three doublings of time."""
    steps = [max(history)]
    for _ in range(3):
        earlier = [n for n in history if 2 * n <= steps[0]]
        if not earlier:
            return np.ones_like(history[steps[0]], bool)
        steps.insert(0, max(earlier))
    with np.errstate(all="ignore"):
        changes = np.diff([history[n] for n in steps], axis=0)
        paces = changes / np.diff(steps)[:, None, None]
        return (paces[1:] / paces[:-1] > _STEADY).all(0) & (np.abs(changes[-1]) > _STILL)


def _boundary_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For b = 1 to columns - 1, how far the second's first b vectors lie outside the span of the first's."""
    overlaps = first.mT @ second
    outside = ((second - first @ overlaps) ** 2).sum(-2, keepdims=True)
    beyond = np.cumsum(overlaps[:, ::-1] ** 2, 1)[:, ::-1] + outside
    return np.sqrt(np.diagonal(np.cumsum(beyond, 2), -1, 1, 2))


def judge(run: Run, forward: Settled | None, backward: Settled | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column: whether it converged, the first column of its group, and the distance left at its group's ends.

    A group of equal exponents counts as converged, as a subspace, if it is whole and isn't the entire space.
    """
    # Boundaries 0 to k. One that neither transient saw counts as resolved, and one on which they differ as open.
    unseen = -1
    verdicts, distances = np.full((run.size, run.k + 1), unseen), np.zeros((run.size, run.k + 1, 2))
    for side, settled in enumerate((forward, backward)):
        if settled is None:
            distances[..., side] = np.nan
            continue
        seen = slice(1, 1 + settled.verdicts.shape[1])
        agree = (verdicts[:, seen] == unseen) | (verdicts[:, seen] == settled.verdicts)
        verdicts[:, seen] = np.where(agree, settled.verdicts, OPEN)
        distances[:, seen, side] = settled.distances

    # Each column's group reaches from the resolved boundary before it to the one after it, if there is one.
    places, ends = np.arange(run.k + 1), np.isin(verdicts, (RESOLVED, unseen))
    first = np.maximum.accumulate(np.where(ends, places, 0), 1)[:, :-1]
    last = np.minimum.accumulate(np.where(ends, places, run.k + 1)[:, ::-1], 1)[:, ::-1][:, 1:]
    whole, last = last <= run.k, np.minimum(last, run.k)
    members, opened = np.arange(run.size)[:, None], np.cumsum(verdicts == OPEN, 1)
    clear = whole & (opened[members, first] == opened[members, last])

    at_ends = np.maximum(distances[members, first], distances[members, last])
    beside = np.maximum(distances[:, :-1], distances[:, 1:])
    distance = np.where(clear[..., None], at_ends, np.maximum(at_ends, beside))
    return clear & (last - first < max(run.N, 2)), first, distance.astype(run.dtype)
