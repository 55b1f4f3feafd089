"""The orbit alone, from the case's own start: its sizes, its speeds and its mean trace."""

import math
from dataclasses import dataclass

import numpy as np

import jaxlyap as jl

from .equations import LEAST_SLOPE, Equations
from .solve import solve

_RTOL = 1e-8


@dataclass(frozen=True)
class Survey:
    """What follows the transient.

    Attributes:
        start: the state at the end of the transient.
        sizes: each component's largest magnitude, or its period.
        trace: the mean rate of ln(volume), saltations included.
        wander: the range of ln(volume) about that trend, over the survey's time.
        singular: whether a map met a zero slope. `trace` is then only an upper bound.
        speeds: the ratio of the greatest speed to the least.
        turns: about how many oscillations the busiest component makes in the case's `t`.
    """

    start: np.ndarray
    sizes: np.ndarray
    trace: float
    wander: float
    singular: bool
    speeds: float
    turns: float


def survey(equations: Equations) -> Survey:
    case = equations.case
    discrete, span = case.system.kind is jl.Map, case.share * case.t
    follow = _iterate if discrete else _integrate
    start = equations.wrapped(follow(equations, np.array(case.x0, float), 0.0, case.transient)[1][-1])
    times, states, volume = follow(equations, start, case.transient, span)
    sizes = np.abs(states).max(0)
    sizes[list(equations.periods)] = list(equations.periods.values())
    trace = float(volume[-1] / times[-1])
    moves, steps = np.diff(states, axis=0), np.diff(times)
    speeds = np.linalg.norm(moves[steps > 0], axis=1) / steps[steps > 0]
    return Survey(
        start=start,
        sizes=sizes,
        trace=trace,
        wander=float(np.ptp(volume - trace * times)) / span,
        singular=discrete and bool(np.diff(volume).min() < math.log(2 * LEAST_SLOPE)),
        speeds=1.0 if discrete or case.rests else float(speeds.max() / speeds.min()),
        turns=float((np.abs(moves).sum(0) / sizes).max()) / 4 / case.share,
    )


def _integrate(equations: Equations, x: np.ndarray, t0: float, span: float) -> tuple[np.ndarray, ...]:
    def rate(y: np.ndarray, field: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        return np.concatenate([field, [jacobian.trace()]])

    def cross(y: np.ndarray, saltation: np.ndarray) -> np.ndarray:
        return np.append(y[:-1], y[-1] + np.linalg.slogdet(saltation)[1])

    given = np.abs(equations.case.x0)
    sizes = np.where(given > 0, given, given[given > 0].min())
    atol = _RTOL * np.append(equations.case.floor * sizes, 1)
    times, y = solve(equations, rate, cross, np.append(x, 0), t0, span, _RTOL, atol)
    return times, y[:, :-1], y[:, -1]


def _iterate(equations: Equations, x: np.ndarray, t0: float, span: float) -> tuple[np.ndarray, ...]:
    states, volumes = [x], [1.0]
    for n in range(round(span)):
        x, jacobian = equations(t0 + n, states[-1])
        states.append(equations.wrapped(x))
        volumes.append(max(abs(np.linalg.det(jacobian)), LEAST_SLOPE))
    return np.arange(len(states)), np.array(states), np.log(volumes).cumsum()
