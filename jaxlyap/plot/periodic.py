"""Figures of periodic orbits, their multipliers and their manifolds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..debugging import public
from .look import BLUE, COLOURS, GREEN, VERMILION, axes, dots, legend, zero_line
from .members import Member, is_chain, is_map, member_of, nothing, picker
from .plane import Coordinate, Coordinates, Plane, varying
from .rates import mark_infinite
from .sites import over_sites

_MOST_ORBITS = 200


@public
def periodic_orbit(
    result: Any, *, coordinates: Coordinates = None, member: Member = None, ax: Axes | None = None
) -> Axes:
    """The orbits that were found, in the plane of two `coordinates` or as one against time, with a dot at each `state`.

    A chain is drawn as site against time, and a delay equation as its first component against time.
    """
    ax, length, delayed = axes(ax), np.shape(result.states)[-1], result.settings["kind"] == "Delay"
    pick = picker(result, member, _MOST_ORBITS)
    times, states = pick(result.times), pick(result.states)
    if coordinates is None and is_chain(length) and not delayed and len(times) and times.shape[1] > 1:
        return over_sites(result, times[0], states[0], ax, label="state", cmap="viridis")
    plane = Plane(result, 0 if delayed and coordinates is None else coordinates, length)
    points = plane.points(ax, times, states)
    if not len(points):
        return nothing(ax, result)
    closed = np.concatenate([points, points[:, :1]], 1) if len(plane.shown) == 2 else points
    for i, (own, path) in enumerate(zip(points, plane.unwrapped(closed), strict=True)):
        colour = COLOURS[i % len(COLOURS)]
        if not is_map(result):
            ax.plot(*path.T, color=colour, linewidth=0.9)
        ax.plot(*(own if is_map(result) else own[:1]).T, "o", color=colour, markersize=4)
    return ax


@public
def multipliers(result: Any, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """The Floquet multipliers, as log₁₀ of the modulus against the argument. The unit circle is the line at 0."""
    ax, pick = axes(ax), picker(result, member, _MOST_ORBITS)
    angles = np.angle(pick(result.multipliers)).ravel()
    logs = (pick(result.exponents) * pick(result.period)[:, None]).ravel() / np.log(10)
    ax.set(xlabel="argument of the multiplier", ylabel="log$_{10}$ of its modulus")
    if not len(angles):
        return nothing(ax, result)
    zero_line(ax)
    for name, colour, chosen in (
        ("unstable", VERMILION, logs > 1e-5),
        ("neutral", GREEN, abs(logs) <= 1e-5),
        ("stable", BLUE, logs < -1e-5),
    ):
        if chosen.any():
            ax.plot(angles[chosen], logs[chosen], "o", color=colour, markersize=5, label=name)
    mark_infinite(ax, angles[logs == -np.inf], BLUE)
    ax.set_xticks(np.linspace(-np.pi, np.pi, 5), ["−π", "−π/2", "0", "π/2", "π"])
    ax.set(xlim=(-3.4, 3.4), ylim=(min(ax.get_ylim()[0], -0.5), max(ax.get_ylim()[1], 0.5)))
    legend(ax)
    return ax


@public
def manifolds(
    result: Any,
    *surface: Any,
    coordinates: Sequence[Coordinate] | None = None,
    member: Member = None,
    ax: Axes | None = None,
    **keywords: Any,
) -> Axes:
    """One orbit's unstable manifold in red and its stable one in blue, such as over the axes of a section.

    The other arguments are those of `PeriodicOrbit.manifold`, after its first.
    """
    orbit = member_of(result, member)
    found = {which: np.asarray(orbit.manifold(which, *surface, **keywords)) for which in ("unstable", "stable")}
    states = np.concatenate(list(found.values()))
    plane = Plane(result, varying(result, states) if coordinates is None else coordinates, states.shape[-1])
    ax = axes(ax)
    for which, colour in ("unstable", VERMILION), ("stable", BLUE):
        points = plane.points(ax, np.arange(len(found[which])), found[which])
        ax.plot(*points.T, color=colour, label=f"{which} manifold", **dots(len(points)))
    legend(ax)
    return ax
