"""A periodic orbit's stable and unstable manifolds, from seeds along a Floquet vector."""

import math
import warnings
from typing import Any

import numpy as np

from ...arguments import is_traced, nearest, positive, whole
from ...engine import Run
from ...errors import LyapunovWarning, warn
from ...systems import Delay, Map, System
from ..result import as_result
from .section import section
from .trajectory import States

#: An autonomous flow's `coordinate`, `value` and `direction`.
Surface = tuple[int | str, float, int]

_WAYS = {"unstable": 1, "stable": -1}
#: The default length, beside the orbit's size; and by the bytes in a number, the farthest seed beside the length.
_LENGTH, _NEAR = 10, {8: 1e-7, 4: 1e-4}
#: A multiplier whose logarithm is smaller than this is taken to lie on the unit circle.
_NEUTRAL = 1e-3
#: Seeds whose distances differ by less than this, in the logarithm, run for the same time.
_GROUP = 2.0


def manifold_points(
    result: Any, system: System | None, which: str, surface: Surface, length: float | None, points: int
) -> Any:
    """What `PeriodicOrbit.manifold` returns."""
    if which not in _WAYS:
        raise ValueError(f"There is no manifold {which!r}. {nearest(str(which), _WAYS)}")
    if system is None:
        raise ValueError("This result doesn't know its system, which isn't saved with it. Give it again: system=.")
    if is_traced(result):
        raise ValueError("How many points a manifold has depends on values that jit, vmap and grad hide.")
    if (system.kind is Map or system.driven) and surface != (0, 0, 1):
        raise ValueError(f"{system.name} has a section of its own, so its manifolds take no coordinate or value.")
    way, ok, points = _WAYS[which], np.asarray(result.ok), whole(points, "points")
    length = None if length is None else positive(length, "length")
    size, k = np.shape(result.vectors)[-2:]
    if way < 0 and k < size:
        raise ValueError(
            f"The stable manifold needs all {size} multipliers, but k is {k}. A delay equation or a stiff flow has "
            "none that can be drawn, since it can't be run backwards."
        )
    if not ok.any():
        raise ValueError("No periodic orbit was found, so there is no manifold.")
    column = 0 if way > 0 else -1
    growths = way * np.asarray(result.exponents)[..., column] * np.asarray(result.period)
    hyperbolic = (growths > _NEUTRAL) & (growths < np.inf)
    if not hyperbolic.any():
        where = "outside the unit circle" if way > 0 else "inside the unit circle, other than 0"
        raise ValueError(f"There is no {which} manifold to follow, since no multiplier is clearly {where}.")

    found, members = {}, system.member_numbers(ok.shape).reshape(ok.shape)
    for index in map(tuple, np.argwhere(hyperbolic)):
        states, vector = np.asarray(result.states)[index], np.asarray(result.vectors)[index][:, column]
        largest = float(np.abs(states).max())
        reach = length or _LENGTH * (largest if largest > 1e-9 else 1)
        sweep = _Sweep(system.member(members[index]), result.settings, way, float(np.asarray(result.period)[index]))
        found[index] = sweep.points(states[0], vector, float(growths[index]), reach, points, surface)
    most, width = np.max([part.shape for part in found.values()], 0)
    if not most:
        warn("The manifold doesn't cross this surface. Give the coordinate and value of one that the orbit crosses.")
    padded = np.full((*ok.shape, most, width), np.nan, result.state.dtype)
    for index, part in found.items():
        padded[index][: len(part)] = part
    return as_result(padded)


class _Sweep:
    """Takes seeds away from one orbit, forwards in time or backwards."""

    def __init__(self, system: System, settings: Any, way: int, period: float) -> None:
        self.system, self.way, self.period = system, way, period
        self.options: Any = {name: settings[name] for name in ("t0", "dtype")} | {"spread": False, "progress": False}
        if system.kind is not Map:
            self.options |= {"dt": way * settings["dt"], "integrator": settings["integrator"]}

    def points(
        self, x: np.ndarray, vector: np.ndarray, growth: float, reach: float, points: int, surface: Surface
    ) -> np.ndarray:
        """The seeds' distances span one period's `growth`, in the logarithm, so their images join up."""
        near = _NEAR[x.dtype.itemsize]
        span = min(growth, -math.log(1e3 * np.finfo(x.dtype).eps / near))
        groups = math.ceil(span / _GROUP)
        each = math.ceil(points / (1 - math.log(near) / growth) / groups)
        depths = span * np.arange(groups * each)[::-1].reshape(groups, 1, each) / (groups * each)
        # A complex vector spans a plane, in which the seeds go round by the golden angle.
        turns = np.exp(2.399963j * np.arange(each)) if vector.imag.any() else np.ones(each)
        offsets = (np.outer([1, -1], turns)[..., None] * vector).real
        found, farthest = [], reach + np.abs(x).max() + (2 * np.pi if self.system.wrap else 0)
        for group in depths:
            seeds = x + reach * near * np.exp(-group)[..., None] * offsets
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"\d+ of \d+ orbits failed", LyapunovWarning)  # some may escape
                states = self._crossings(seeds, self.period * (group.max() - math.log(near)) / growth, surface)
            states = states.swapaxes(1, 2).reshape(-1, states.shape[-1])
            found.append(states[np.abs(states).max(1) <= farthest])
        return np.concatenate(found)

    def _crossings(self, seeds: np.ndarray, t: float, surface: Surface) -> np.ndarray:
        """Where the seeds `(2, count, N)` meet the section within a time `t`; NaN once they no longer do."""
        system, turns = self.system, math.ceil(t / self.period)
        starts = seeds if system.kind is Delay else System.unflatten(system, seeds)
        if system.kind is Map:
            with Run("manifold", system, starts, self.options, vectors=0, backward=self.way < 0) as run:
                stops = np.arange(0, math.ceil(t) + 1, self.period if system.driven else 1)
                states = run.advance(States(), run.start(), run.schedule(stops))[1]["states"]
            return states.reshape(*seeds.shape[:2], len(stops), -1)
        if system.driven:
            return np.asarray(section(system, starts, turns, period=self.period, **self.options).states)
        room = 2 * turns + 2
        while True:
            result = section(system, starts, room, *surface, t_max=t, **self.options)
            if result.count.max() < room:
                return np.asarray(result.states)
            room *= 4
