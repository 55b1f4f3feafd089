"""Derivatives from ensembles at nearby parameters, by a five-point difference that chooses its own step and size.

The noise of a difference falls with its step, so the step starts wide. It is halved while orbits are lost, or the
five points don't lie on a smooth curve. The ensembles then grow until the noise is small enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine import Progress
from .estimator import Estimator, Objective, Slopes
from .family import or_refusal
from .sample import Sample
from .sampler import Sampler

#: The first step in the logarithm of a parameter: the outer points are at half and at twice its value.
_FIRST_STEP, _MOST_HALVINGS = math.log(2) / 2, 40
#: Weights of the points -2 to 2. The odd ones give the slope and what the outer pair corrects in it, and the even one
#: the fourth difference.
_ODD, _EVEN = np.array([[1, -8, 0, 8, -1], [1, -2, 0, 2, -1]]) / 12, np.array([[1, -4, 6, -4, 1]]) / 12
#: A slope d ln λ / d ln θ below this is found to the absolute error of one this large.
_LEAST_SLOPE = 0.2
#: An ensemble grows to at most this many orbits, and this many Lyapunov times in all.
_MOST_MEMBERS, _MOST_TIME = 4096, 1e6


class Differences(Estimator):
    """Takes one number of theta after another. `steps` fixes the steps; without `grow` there is one batch."""

    def __init__(self, steps: Sequence[float] | None, rtol: float, *, grow: bool) -> None:
        self._steps, self._rtol, self._grow = steps, rtol, grow

    def __call__(self, sampler: Sampler, flat: np.ndarray, objective: Objective, progress: Progress) -> Slopes:
        points = _Points(sampler, flat, objective, progress)
        progress.expect(1 + 4 * len(flat))
        if not points.at(flat, 1).usable:
            return Slopes(points.at(flat, 1), points.orbits, *np.full((3, len(flat)), np.nan))
        most_members = min(_MOST_MEMBERS, _MOST_TIME / (sampler.rate * sampler.t)) if self._grow else 0
        most = max(1, int(most_members // sampler.family.batch))
        columns, missed = [], 0
        for index, value in enumerate(flat):
            axis, h, least = self._first_step(points, index, value)
            batches = 1
            while True:
                found, h = points.narrowed(axis, h, batches, self._rtol, least)
                goal = found.goal(self._rtol)
                if not found.noise > goal or batches == most:
                    break
                # The noise falls as the square root of the batches.
                wanted = min(most, math.ceil(batches * min(4, 1.1 * (found.noise / goal) ** 2)))
                progress.expect(_cost(wanted) - _cost(batches) + 4 * (len(flat) - index - 1))
                batches = wanted
            error = math.hypot(found.noise, found.truncation)
            if self._grow and error > 4 * goal:
                missed += 1
            columns.append((found.slope / axis.scale, error / abs(axis.scale), h * abs(axis.scale)))
        gradient, stderr, steps = np.array(columns).T
        complaints = _complaints(int(np.isnan(gradient).sum()), missed, points.refusal)
        return Slopes(points.at(flat, 1), points.orbits, gradient, stderr, steps, complaints)

    def _first_step(self, points: "_Points", index: int, value: float) -> tuple["_Axis", float, float]:
        """The axis for one number, the step to start with, and the shortest one allowed."""
        if self._steps is not None:
            return _Axis(index, value or 1.0, False), self._steps[index] / abs(value or 1.0), np.inf
        relative, absolute = _Axis(index, value, True), _Axis(index, 1.0, False)
        least = _FIRST_STEP / 2**_MOST_HALVINGS
        if value == 0:
            return absolute, _FIRST_STEP, least
        # A small number that has no effect at its own scale may only be near zero.
        if abs(value) < 0.25 and points.estimate(relative, _FIRST_STEP, 1).level:
            found, h = points.narrowed(absolute, _FIRST_STEP, 1, self._rtol, max(least, abs(value)))
            if found.is_smooth(self._rtol):
                return absolute, h, least
        return relative, _FIRST_STEP, least


class _Axis(NamedTuple):
    """A way of moving one number of theta: in its logarithm, or in units of `scale`."""

    place: int
    scale: float
    logarithmic: bool

    def moved(self, flat: np.ndarray, u: float) -> np.ndarray:
        moved = flat.copy()
        moved[self.place] += self.scale * (math.expm1(u) if self.logarithmic else u)
        return moved


class _Estimate(NamedTuple):
    """A slope along an axis, and its errors."""

    slope: float = np.nan
    noise: float = np.nan
    truncation: float = np.nan
    #: The part of the truncation error that the noise can't account for; inf if orbits were lost.
    roughness: float = np.inf
    #: The size of the objective, against which slopes are judged.
    size: float = np.nan
    #: Whether the five points can't be told apart.
    level: bool = False

    def goal(self, rtol: float) -> float:
        return rtol * max(abs(self.slope), _LEAST_SLOPE * self.size)

    def is_smooth(self, rtol: float) -> bool:
        return self.roughness <= self.goal(rtol)


class _Points:
    """The ensembles run so far, about one theta."""

    def __init__(self, sampler: Sampler, flat: np.ndarray, objective: Objective, progress: Progress) -> None:
        self._sampler, self._flat, self._objective, self._progress = sampler, flat, objective, progress
        self._samples: dict[bytes, Sample] = {}
        self.orbits = 0
        #: Why a point was last refused, if one was.
        self.refusal: ValueError | None = None

    def at(self, flat: np.ndarray, batches: int) -> Sample:
        """At least this many batches."""
        old = self._samples.get(flat.tobytes())
        done = 0 if old is None else len(old.status) // self._sampler.family.batch
        if done < batches:
            new = self._sampler.run(flat, range(done, batches))
            self._samples[flat.tobytes()] = new if old is None else old.joined(new)
            self.orbits += len(new.status)
            self._progress.add(batches - done)
        return self._samples[flat.tobytes()]

    def estimate(self, axis: _Axis, h: float, batches: int) -> _Estimate:
        """The slope from this many batches at the inner pair of points, and fewer at the others."""
        few, batch = _fewer(batches), self._sampler.family.batch
        centre = self.at(self._flat, few)
        weights = self._objective.weights(centre.mean())
        values = np.full((5, batches * batch), np.nan)
        for place in (2, -2, 1, -1, 0):  # the outer points are the likeliest to be out of range
            wanted = batches if abs(place) == 1 else few
            sample = or_refusal(self.at, axis.moved(self._flat, place * h), wanted)
            if isinstance(sample, ValueError):
                self.refusal = sample
                return _Estimate()
            kept = np.flatnonzero(sample.sound(centre)[: wanted * batch])
            if len(kept) < (1 - centre.most_lost()) * wanted * batch or (kept < few * batch).sum() < 2:
                return _Estimate()
            values[place + 2, kept] = sample.exponents[kept] @ weights
        (slope, third), (noise, third_bar) = _combined(_ODD / h, values)
        (fourth,), (fourth_bar,) = _combined(_EVEN / h, values[:, : few * batch])
        changes, change_bars = _combined(np.eye(5) - np.eye(5)[2], values[:, : few * batch])
        size = np.abs(weights) @ np.abs(centre.mean())
        level = (np.abs(changes) <= np.minimum(4 * change_bars + 1e-3 * size, 0.1 * size)).all()
        truncation = math.hypot(third, _excess(fourth, 2 * fourth_bar))
        roughness = math.hypot(_excess(third, 3 * third_bar), _excess(fourth, 3 * fourth_bar))
        return _Estimate(slope, noise, truncation, roughness, size, bool(level))

    def narrowed(self, axis: _Axis, h: float, batches: int, rtol: float, least: float) -> tuple[_Estimate, float]:
        """The estimate at the widest step that will do, from `h` down to `least`, and that step."""
        while True:
            found = self.estimate(axis, h, batches)
            if found.is_smooth(rtol) or h / 2 < least:
                return found, h
            h /= 2


def _fewer(batches: int) -> int:
    """The batches at the centre and the outer points, which carry little of the slope's noise."""
    return math.ceil(batches / 4)


def _cost(batches: int) -> int:
    """The batches at all five points."""
    return 2 * batches + 3 * _fewer(batches)


def _combined(stencils: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums of the points' means, and their standard errors. `values` is NaN where a member is missing.

    A member has the same key at every point, so its deviations are summed before they are squared.
    """
    means, counts = np.nanmean(values, 1), np.isfinite(values).sum(1, keepdims=True)
    deviations = np.nan_to_num(values - means[:, None]) / np.sqrt(counts * (counts - 1))
    return stencils @ means, np.linalg.norm(stencils @ deviations, axis=1)


def _excess(value: float, bound: float) -> float:
    return max(abs(value) - bound, 0)


def _complaints(lost: int, missed: int, refusal: ValueError | None) -> tuple[str, ...]:
    complaints = []
    if lost:
        complaints.append(
            f"For {lost} of theta's numbers the gradient is NaN, since orbits failed or make refused a step away. "
            "Theta may be on the edge of its range, or step may be too long."
        )
    if lost and refusal is not None:
        complaints.append(f"(The last refusal was: {refusal})")
    if missed:
        complaints.append(
            f"For {missed} of theta's numbers the error bar stayed far above rtol. Take a longer t; or, if the "
            "exponents don't vary smoothly there, set step to the scale of the trend that you want."
        )
    return tuple(complaints)
