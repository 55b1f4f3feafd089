"""Figures of states: trajectories and Poincaré sections."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..debugging import public
from .look import COLOURS, axes, blank, dots
from .members import Member, is_chain, is_hamiltonian, nothing, one, picker, thinned
from .plane import Coordinates, Plane, varying, with_past
from .sites import over_sites

_MOST_ORBITS, _MOST_POINTS = 2000, 1_000_000


@public
def trajectory(result: Any, *, coordinates: Coordinates = None, member: Member = None, ax: Axes | None = None) -> Axes:
    """Orbits in the plane of two `coordinates`, or one coordinate against time.

    A chain is drawn as site against time. Samples too far apart to trace the path are left as points. An orbit that
    failed is drawn only if it is the `member`, or if all failed. A delay equation's `past` follows its state's own
    components, so `coordinates=(0, 1)` draws a scalar x(t - τ) against x(t).
    """
    if coordinates is None and getattr(result, "past", None) is not None and np.shape(result.states)[-1] == 1:
        coordinates = 0
    result = result if coordinates is None else with_past(result)
    m, length = np.shape(result.states)[-2:]
    if coordinates is None and is_chain(length):
        states = np.asarray(result.states)[one(result, member)]
        if is_hamiltonian(result):
            return over_sites(result, result.times, states[:, : length // 2], ax, label="displacement", centre=0)
        return over_sites(result, result.times, states, ax, label="state", cmap="viridis")
    plane, samples = Plane(result, coordinates, length), thinned(m, _MOST_POINTS)
    # An orbit that escapes would shrink the others to a point.
    failed = member is not None or not np.any(result.ok)
    pick = picker(result, member, _most_orbits(m), failed=failed)
    ax, states = axes(ax), pick(np.asarray(result.states)[..., samples, :])
    points = plane.points(ax, np.asarray(result.times)[samples], states)
    if not np.isfinite(points).all(-1).any():
        return nothing(ax, result)
    if not plane.traces_path(states):
        return _draw(ax, points, **dots(points.size // 2))
    width = 0.9 if points.size < 4000 else 0.35
    return _draw(ax, plane.unwrapped(points), linewidth=width, rasterized=points.size > 100_000)


@public
def section(result: Any, *, coordinates: Coordinates = None, member: Member = None, ax: Axes | None = None) -> Axes:
    """A Poincaré section, with the orbits in different colours.

    `coordinates` are by default the first two that vary on the section; for a Hamiltonian, a conjugate pair.
    """
    delayed, result = getattr(result, "past", None) is not None, with_past(result)
    n, length = np.shape(result.states)[-2:]
    pick = picker(result, member, _most_orbits(n), failed=True)
    states = pick(result.states)
    if coordinates is None:
        is_fixed = delayed and length == 2 and result.settings["period"] is None  # x(t), so only x(t - τ) varies
        coordinates = 1 if is_fixed else varying(result, states)
    plane, ax = Plane(result, coordinates, length), axes(ax)
    points = plane.points(ax, pick(result.times), states)
    count = int(np.isfinite(points).all(-1).sum())
    if not count:
        return blank(ax, "no crossings") if np.any(result.ok) else nothing(ax, result)
    return _draw(ax, points, **dots(count))


def _most_orbits(samples: int) -> int:
    return min(_MOST_ORBITS, max(1, _MOST_POINTS // samples))


def _draw(ax: Axes, points: np.ndarray, **manner: Any) -> Axes:
    """Orbits `(orbits, m, 2)`, with one artist for each colour."""
    padded = np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    for i, colour in enumerate(COLOURS[: len(points)]):
        ax.plot(*padded[i :: len(COLOURS)].reshape(-1, 2).T, color=colour, **manner)
    return ax
