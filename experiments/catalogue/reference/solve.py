"""`solve_ivp` from jump to jump."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from .equations import Equations

#: The rate of y = (x, ...) from y, the field and its Jacobian; and y after a jump, from y and the saltation matrix.
Rate = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
Cross = Callable[[np.ndarray, np.ndarray], np.ndarray]


def solve(
    equations: Equations, rate: Rate, cross: Cross, y: np.ndarray, t0: float, span: float, rtol: float, atol: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times since `t0` of every step, and y at each."""
    n, jumps, times, values = equations.n, equations.case.jumps, [], []
    method = "DOP853" if equations.case.pairs else "LSODA"  # what keeps its volume is not stiff

    def slope(s: float, y: np.ndarray, mode: np.ndarray) -> np.ndarray:
        return rate(y, *equations(t0 + s, y[:n], mode))

    def leaving(surface: int) -> Callable[..., float]:
        def event(s: float, y: np.ndarray, mode: np.ndarray) -> float:
            return mode[surface] * jumps.surfaces(t0 + s, y[:n], mode[-1])[surface]

        event.terminal, event.direction = True, -1
        return event

    for s, end in _ticks(jumps and jumps.tick, t0, span):
        middle = t0 + (s + end) / 2
        sides = np.where(np.array(jumps.surfaces(t0 + s, y[:n], middle) if jumps else []) < 0, -1.0, 1.0)
        mode, events = np.append(sides, middle), [leaving(i) for i in range(len(sides))] or None
        while s < end:
            found = solve_ivp(slope, (s, end), y, method, events=events, args=(mode,), rtol=rtol, atol=atol)
            if not found.success or not np.isfinite(found.y).all():
                raise RuntimeError(f"SciPy's orbit failed by t = {t0 + found.t[-1]:g}. {found.message}")
            times.append(found.t)
            values.append(found.y.T)
            s, y = found.t[-1], found.y[:, -1]
            if found.status == 1:
                surface = next(i for i, met in enumerate(found.t_events) if len(met))
                before, mode = mode, np.where(np.arange(len(mode)) == surface, -mode, mode)
                y = cross(y, equations.saltation(t0 + s, y[:n], before, mode, surface))
    return np.concatenate(times), np.concatenate(values)


def _ticks(tick: float | None, t0: float, span: float) -> Iterator[tuple[float, float]]:
    """The stretches of (0, span) with no jump in time, less the slivers that round-off leaves at either end."""
    if not tick:
        return pairwise([0.0, span])
    numbers = range(math.ceil(t0 / tick + 1e-9), math.ceil((t0 + span) / tick - 1e-9))
    return pairwise([0.0, *(number * tick - t0 for number in numbers), span])
