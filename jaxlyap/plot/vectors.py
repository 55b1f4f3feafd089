"""Figures of covariant Lyapunov vectors."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..arguments import whole
from ..debugging import public
from .look import BLACK, BLUE, GREEN, PURPLE, VERMILION, axes, blank, colours, dots, legend
from .members import Member, clock, is_chain, is_hamiltonian, member_of, nothing, thinned
from .plane import Coordinate, Plane
from .rates import exponents, symbol
from .sites import MOST_TIMES, over_sites
from .stretch import stretch

Columns = int | str | Sequence[int]

_MOST_SAMPLES = 30_000
#: The numbers that the angles of one figure may be computed from.
_MOST_NUMBERS = 20_000_000
#: A unit vector's length, as a share of the orbit's extent.
_LENGTH = 0.2


@public
def clvs(
    result: Any,
    *,
    columns: int | Sequence[int] | None = None,
    coordinates: Sequence[Coordinate] | None = None,
    member: Member = None,
    ax: Axes | None = None,
) -> Axes:
    """The CLVs along an early stretch of an orbit, projected on two coordinates, over the rest of it in grey.

    A result that knows its system shows the path between its samples too, and carries the vectors along it.
    A chain shows how one CLV is distributed over the sites, against time. Without vectors, this draws `angles`.

    Args:
        columns: which CLVs; by default all, or the first for a chain.
    """
    if result.vectors is None:
        return angles(result, member=member, ax=ax)
    orbit, ax = member_of(result, member), axes(ax)
    length, k = orbit.vectors.shape[-2:]
    usual = 0 if is_chain(length) else np.arange(k)
    chosen = np.atleast_1d(usual if columns is None else columns)
    if chosen.ndim > 1 or chosen.dtype.kind not in "iu" or not ((-k <= chosen) & (chosen < k)).all():
        raise ValueError(f"columns is {columns!r}, but the CLVs are numbered 0 to {k - 1}.")
    if not orbit.ok:
        return nothing(ax, result)
    if length == 1:
        ax.plot(orbit.times[:200], orbit.local_exponents[:200, 0], ".-", color=BLUE, linewidth=0.5)
        ax.set(xlabel=clock(result), ylabel="local exponent")
        return ax
    if coordinates is None and is_chain(length):
        if len(chosen) > 1:
            raise ValueError(f"columns is {columns!r}, but a chain shows one CLV at a time. Or give two coordinates.")
        return _shares(result, orbit.times, orbit.vectors[..., chosen[0]], f"share of CLV {chosen[0] % k}", ax)
    plane = Plane(orbit, coordinates, length)
    if len(plane.shown) != 2:
        raise ValueError(f"coordinates is {coordinates!r}, but CLVs are drawn in the plane of two.")
    return _along_orbit(orbit, chosen % k, plane, ax)


def _shares(result: Any, times: np.ndarray, vector: np.ndarray, label: str, ax: Axes) -> Axes:
    """Each site's share of a unit vector `(m, N)`, over the first times."""
    squares = np.asarray(vector[: MOST_TIMES // 4]) ** 2
    shares = sum(np.split(squares, 2, axis=-1)) if is_hamiltonian(result) else squares
    return over_sites(result, times[: len(squares)], shares, ax, label=label, log=True, limits=(1e-4, 1))


def _along_orbit(orbit: Any, columns: np.ndarray, plane: Plane, ax: Axes) -> Axes:
    shown, k = plane.shown, orbit.vectors.shape[-1]
    cloud = plane.points(ax, orbit.times, orbit.states[thinned(len(orbit.times), _MOST_SAMPLES)])
    ax.plot(*cloud.T, color="#e2e2e2", zorder=0, **dots(len(cloud)))
    extent = np.ptp(cloud, axis=0)
    # Equal scales keep the angles true, unless they would flatten the orbit.
    if extent.min() > extent.max() / 2 or not extent.all():
        extent = np.full(2, extent.max() or 1.0)
        ax.set_aspect("equal", adjustable="datalim")
    path, states, vectors = stretch(orbit, shown, extent)
    joined = plane.traces_path(path)
    if joined:
        ax.plot(*plane.unwrapped(path[:, shown]).T, color="black", linewidth=0.7, zorder=4)
    else:
        ax.plot(*states[:, shown].T, "o", color="black", markersize=1.8, markeredgewidth=0, zorder=4)
    # On the page, each vector is as long as its projection, whatever the scales of the two axes.
    projected = vectors[:, shown]
    true, seen = np.linalg.norm(projected, axis=1), np.linalg.norm(projected / extent[:, None], axis=1)
    halves = _LENGTH * (0.5 if joined else 0.2) * projected * (true / np.where(seen > 0, seen, 1))[:, None]
    kinds = {1: "unstable", 0: "centre", -1: "stable"}
    for column in columns:
        half, stability = halves[..., column], int(orbit.stability[column])
        lines = LineCollection(
            list(np.stack([states[:, shown] - half, states[:, shown] + half], 1)),
            color=colours(k)[column],
            linewidth=0.9,
            capstyle="round",
            zorder=3 if stability else 2,
            label=f"CLV {column}, {kinds[stability]}",
        )
        ax.add_collection(lines)
    legend(ax)
    return ax


@public
def instantaneous(result: Any, *, column: int = 0, member: Member = None, ax: Axes | None = None) -> Axes:
    """Instantaneous exponents: against time along a trajectory, else against their index.

    Along a chain's trajectory, this shows instead how the vector `column` is distributed over the sites.
    """
    times = np.asarray(result.times)
    if member is not None or times.ndim != 1 or len(times) < 2 or not np.diff(times).all():
        return exponents(result, member=member, ax=ax)
    ax, (length, k) = axes(ax), np.shape(result.vectors)[-2:]
    if is_chain(length):
        if not -k <= whole(column, "column", -k) < k:
            raise ValueError(f"column is {column}, but the vectors are numbered 0 to {k - 1}.")
        vector = np.asarray(result.vectors)[..., column]
        return _shares(result, times, vector, f"share of instantaneous vector {column % k}", ax)
    for i, colour in enumerate(colours(k)):
        ax.plot(times, np.asarray(result.exponents)[:, i], color=colour, linewidth=0.8, label=symbol(i))
    ax.set(xlabel=clock(result), ylabel="instantaneous exponent", xmargin=0)
    legend(ax)
    return ax


@public
def angles(
    result: Any,
    *,
    pairs: Sequence[tuple[Columns, Columns]] | None = None,
    histogram: bool = False,
    member: Member = None,
    ax: Axes | None = None,
) -> Axes:
    """The least angles between spans of CLVs, against time or as a histogram. A long run shows evenly spaced samples.

    Args:
        pairs: what `result.angle` takes, such as `[([0], [3]), ("unstable", "centre")]`. By default the pairs among
            the unstable, centre and stable spans, or else the first CLV and the others.
    """
    ax, (m, rows, k) = axes(ax), np.shape(result.coefficients if result.vectors is None else result.vectors)[-3:]
    orbit = member_of(result, member, thinned(m, min(_MOST_SAMPLES, _MOST_NUMBERS // (rows * k) + 1)))
    labels = ("least angle", "density") if histogram else (clock(result), "least angle")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if not orbit.ok:
        return nothing(ax, result)
    if pairs is None and k == 1:
        return blank(ax, "one CLV makes no angle")
    if pairs is None:
        groups = [name for name in ("unstable", "centre", "stable") if getattr(orbit, name)]
        pairs = list(itertools.combinations(groups, 2)) or [(0, range(1, k))]
    # In a Hamiltonian, two of the usual three pairs make the same angle, so the lines differ in more than colour.
    manners = itertools.cycle([(VERMILION, "-"), (BLACK, "-"), (BLUE, "--"), (GREEN, "-."), (PURPLE, ":")])
    series = [
        (np.asarray(orbit.angle(first, second)), f"{_name(first)} and {_name(second)}") for first, second in pairs
    ]
    # Large spans, as of a chain, make only small angles, which would all fall in the first bin.
    largest = max((values.max() for values, _ in series), default=0)
    small = 0 < largest < np.pi / 8
    for (values, label), (colour, dashes) in zip(series, manners, strict=False):
        if histogram:
            bins = int(np.clip(np.sqrt(len(values)) / 2, 8, 45))
            density, bounds = np.histogram(values, bins, (0, largest if small else np.pi / 2), density=True)
            ax.stairs(density, bounds, color=colour, label=label, linewidth=1.2, linestyle=dashes, baseline=None)
        else:
            marks = dots(len(values) * len(pairs))
            marks["markersize"] *= 1 if dashes == "-" else 0.6
            ax.plot(orbit.times, values, color=colour, label=label, **marks)
    ax.set_ylim(bottom=0 if histogram else None)
    axis = ax.xaxis if histogram else ax.yaxis
    if small:
        axis.set_label_text("least angle (radians)")
    else:
        axis.set_ticks(np.linspace(0, np.pi / 2, 5), ["0", "π/8", "π/4", "3π/8", "π/2"])
    legend(ax)
    return ax


def _name(columns: Columns) -> str:
    if isinstance(columns, str):
        return columns
    listed = np.atleast_1d(columns).tolist()
    listed = listed if len(listed) < 4 else [listed[0], "…", listed[-1]]
    return f"{'CLVs' if len(listed) > 1 else 'CLV'} {','.join(map(str, listed))}"
