"""Transients that end when two independent copies of the vectors agree.

Orthonormal vectors converge boundary by boundary: boundary b is the span of the first b, and it converges at the gap
between exponents b - 1 and b. Copies also meet like a power of time between equal exponents, which proves nothing
(du Plessis 2024), so a boundary counts only if the growths on its two sides have parted exponentially.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...engine import Run
from .centre import joins_centre

#: What is known of a boundary: nothing yet; its two exponents are equal; it has converged.
OPEN, TIED, RESOLVED = range(3)

#: The distance at which two copies agree, by the bytes in a number.
AGREEMENT = {8: 1e-10, 4: 1e-4}
#: A tie ends the search, so it is declared late: after this many times the time that the last resolved pair took, and
#: after this many intervals, since a wide gap says nothing of how narrow the next may be.
_PATIENCE, _TIE_INTERVALS = 32, 50_000
_FIRST_INTERVALS = 16
#: A gap in the logarithms of growth that moves by less than this is standing still.
_STILL = 0.01


def slow_growth(steps: int) -> float:
    """A logarithm of growth that a power of time doesn't reach in so many steps."""
    return 1.5 * math.log(2 + steps)


class Copies(NamedTuple):
    """Two sets of orthonormal vectors `(size, n, columns)`, the first's growth, and which members are still sound."""

    first: np.ndarray
    second: np.ndarray
    growth: np.ndarray
    ok: np.ndarray


class Settled(NamedTuple):
    """A transient's steps, and for each member and boundary 1, 2, ..., its verdict and the distance between copies."""

    steps: int
    verdicts: np.ndarray
    distances: np.ndarray


def settle(
    run: Run,
    measure: Callable[[int], Copies],
    most: int,
    factor: float,
    known: Settled | None = None,
    least: int = 1,
) -> Settled:
    """Lengthen a transient by `factor` at a time, from at least `least` up to `most` steps, until no boundary is open.

    `measure(steps)` gives the copies after that many steps. `known` is another transient over the same exponents:
    only what it tied can be tied here, and only after as many steps. The centre pair, equal by theory, needs none.
    """
    steps = min(most, max(least, _FIRST_INTERVALS * run.interval))
    best, when = np.zeros(run.size, int), np.full(run.size, np.inf)
    history: dict[int, np.ndarray] = {}
    tied: Any = False
    while True:
        copies = measure(steps)
        with np.errstate(all="ignore"):
            distances, gaps = boundary_distances(copies.first, copies.second), -np.diff(copies.growth)
        parted, agreement = np.abs(gaps) > 2 * slow_growth(steps), AGREEMENT[run.dtype.itemsize]
        resolved = parted & (gaps > -math.log(agreement)) & (distances < agreement)
        when, best = np.where(resolved.sum(1) > best, steps, when), np.maximum(best, resolved.sum(1))
        if known is None:
            allowed, patience = (best > 0)[:, None], np.maximum(_PATIENCE * when, _TIE_INTERVALS * run.interval)
        else:
            allowed, patience = known.verdicts[:, : gaps.shape[1]] == TIED, np.full(run.size, known.steps)
        history[steps] = gaps
        equal = joins_centre(run, gaps.shape[1]) | (steps >= patience)[:, None] & ~_widening(history)
        # A tie stands until the growths part, or else some member of an ensemble would always seem to widen by chance.
        tied = (tied | allowed & equal) & ~parted
        verdicts = np.where(resolved, RESOLVED, np.where(tied, TIED, OPEN))
        if run.everywhere((verdicts[copies.ok] != OPEN).all()) or steps >= most:
            return Settled(steps, verdicts, distances)
        steps = min(most, math.ceil(steps * factor / run.interval) * run.interval)


def _widening(history: dict[int, np.ndarray]) -> np.ndarray:
    """Which gaps, given by the steps at which they were seen, have kept their pace over three doublings of time.

    The pace of a power of time halves at each.
    """
    steps = [max(history)]
    while len(steps) < 4 and (earlier := [n for n in history if 2 * n <= steps[0]]):
        steps.insert(0, max(earlier))
    if len(steps) < 4:
        return np.ones_like(history[steps[0]], bool)
    with np.errstate(all="ignore"):
        changes = np.diff([history[n] for n in steps], axis=0)
        paces = changes / np.diff(steps)[:, None, None]
        return (paces[1:] / paces[:-1] > 0.7).all(0) & (np.abs(changes[-1]) > _STILL)


def boundary_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For b = 1 to columns - 1, how far the second's first b vectors lie outside the span of the first's."""
    overlaps = first.mT @ second
    outside = ((second - first @ overlaps) ** 2).sum(-2, keepdims=True)
    beyond = np.cumsum(overlaps[:, ::-1] ** 2, 1)[:, ::-1] + outside
    return np.sqrt(np.diagonal(np.cumsum(beyond, 2), -1, 1, 2))


def judge(run: Run, forward: Settled | None, backward: Settled | None) -> dict[str, Any]:
    """For each column: whether it converged, the first column of its group, and the distance left at its group's ends.

    A group of equal exponents counts as converged, as a subspace, if it is whole and isn't the entire space.
    """
    verdicts, distances = np.full((run.size, run.k + 1), -1), np.zeros((run.size, run.k + 1, 2))
    for side, settled in enumerate((forward, backward)):
        if settled is not None:
            found, seen = settled.verdicts, verdicts[:, 1 : 1 + settled.verdicts.shape[1]]
            seen[:] = np.where((seen == -1) | (seen == found), found, OPEN)
            distances[:, 1 : 1 + found.shape[1], side] = settled.distances
        else:
            distances[..., side] = np.nan
    verdicts[verdicts == -1] = RESOLVED
    places, ends = np.arange(run.k + 1), verdicts == RESOLVED
    first = np.maximum.accumulate(np.where(ends, places, 0), 1)[:, :-1]
    last = np.minimum.accumulate(np.where(ends, places, run.k + 1)[:, ::-1], 1)[:, ::-1][:, 1:]
    whole, last = last <= run.k, np.minimum(last, run.k)
    opened = np.cumsum(verdicts == OPEN, 1)
    clear = np.take_along_axis(opened, first, 1) == np.take_along_axis(opened, last, 1)
    reached = np.maximum(*(np.take_along_axis(distances, end[..., None], 1) for end in (first, last)))
    inside = np.where(whole & clear, 0, 1)[..., None] * np.maximum(distances[:, :-1], distances[:, 1:])
    return {
        "converged": whole & clear & (last - first < max(run.N, 2)),
        "group": first,
        "distance": np.maximum(reached, inside).astype(run.dtype),
    }
