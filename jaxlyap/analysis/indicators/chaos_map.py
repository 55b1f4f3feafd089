"""A chaos indicator over a grid of starts or of parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...arguments import is_traced, nearest, real_array, whole
from ...arrays import AnyArray
from ...engine import Options, Run, Status, analysis
from ...systems import Batch, System, sweep
from ...systems.base import named_leaves
from ..display import Table, good, percentile
from ..result import Result, finish
from .fli import PeakGrowth
from .ftle import Stretch, follow_stretch, stretching
from .gali import Volume
from .indicator import Gauge, checked_threshold, follow, values_of, verdict_table
from .megno import MeanGrowth
from .sali import Alignment


class ChaosMap(Result):
    """An indicator at each point of a grid, `(ny, nx)`, or of a line, `(nx,)`.

    Attributes:
        values: the indicator at `stop_time`, or else at the end of the run; NaN at a forbidden or failed point.
        stop_time, chaotic, undecided, energy_error: as for an `Indicator`.
        allowed: False where the start was NaN. Such a point isn't `ok` either: its status is `FORBIDDEN`.
        x, y: what varies along the last axis and the one before; `settings` has `x_label` and `y_label`. A line has
            an empty `y`.
    """

    values: Float[Array, "..."]
    stop_time: Float[Array, "..."]
    chaotic: Bool[Array, "..."]
    energy_error: Float[Array, "..."]
    allowed: Bool[Array, "..."]
    x: Float[Array, " nx"]
    y: Float[Array, " ny"]
    undecided: Bool[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    def table(self) -> Table:
        name, order = self.settings["indicator"], self.settings["k"]
        name = {"exponent": name, "gali": f"GALI{order}"}.get(name, name.upper())
        header, rows, notes = verdict_table(self, name, self.values, pooled=True)
        values = good(self, self.values)
        if name == "FTLE" and len(values):  # a short run's verdicts say little
            header, rows = ("least FTLE", "median", "largest"), [[f"{x:.4g}" for x in percentile(values, [0, 50, 100])]]
            notes = [note for note in notes if not note.startswith("undecided")]
        axes = [(self.settings[f"{axis}_label"], np.asarray(getattr(self, axis))) for axis in "xy"]
        ranges = ", ".join(f"{label} from {values[0]:g} to {values[-1]:g}" for label, values in axes if len(values))
        forbidden = np.size(self.allowed) - np.count_nonzero(self.allowed)
        return Table(header, rows, [f"{ranges}; {forbidden} forbidden points" if forbidden else ranges, *notes])


class _Choice(NamedTuple):
    gauge: type[Gauge]
    vectors: int
    threshold: float | None


INDICATORS = {
    "sali": _Choice(Alignment, 2, 1e-14),
    "gali": _Choice(Volume, 2, 1e-14),
    "megno": _Choice(MeanGrowth, 1, 10.0),
    "fli": _Choice(PeakGrowth, 1, 30.0),
    "exponent": _Choice(Gauge, 1, None),
    "ftle": _Choice(Stretch, 1, None),
}


@analysis()
def chaos_map(
    system: System,
    x0: ArrayLike,
    t: float,
    indicator: str = "sali",
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    threshold: float | str | None = "default",
    transient: float = 0,
    backward: bool = False,
    **options: Unpack[Options],
) -> ChaosMap:
    """An indicator at every point of a grid, each orbit running for a time `t` or until it has a verdict.

    The grid is the ensemble, which has one axis or two: `x0` of shape `(ny, nx, N)`, as `section_grid` makes with
    `keep_shape=True`; or `x0[:, None]` against a batch of systems; or `parameters`. A start that holds NaN is
    forbidden: it is left out, with no warning.

    Args:
        indicator: "sali", "gali" (of order `k`, by default 2), "megno", "fli", "exponent" for the largest one, or
            "ftle" for the largest finite-time one, as `ftle` defines it.
        parameters: the values of two parameters by name, the first along x; or of one, to go against `x0[:, None]`.
        threshold: where an orbit stops: by default 1e-14 for SALI and GALI, 10 for MEGNO and 30 for FLI. None means
            never, and the exponents have none.
        transient: a time run first, after which the vectors start.
        backward: follow the orbits into the past, as in `ftle`.
    """
    if indicator not in INDICATORS:
        raise ValueError(f"There is no indicator {indicator!r}. {nearest(str(indicator), INDICATORS)}")
    gauge, vectors, default = INDICATORS[indicator]
    limit: Any = default if isinstance(threshold, str) and threshold == "default" else threshold
    if default is None and limit is not None:
        raise ValueError("The exponent takes no threshold, since its early estimates are large on any orbit.")
    if indicator == "gali" and options.get("k") is not None:
        vectors = whole(options["k"], "k", least=2)
    swept = {name: real_array(values, name) for name, values in (parameters or {}).items()}
    if swept:
        system = _over_parameters(system, swept)

    manner = stretching(backward, options) if gauge is Stretch else {"options": options, "backward": bool(backward)}
    with Run("chaos_map", system, x0, vectors=vectors, finest={"t": t}, **manner) as run:
        shape = run.whole_shape
        if len(shape) not in (1, 2):
            raise ValueError(
                f"The orbits have shape {shape}, but a chaos map takes a grid or a line of them: x0 of shape "
                "(ny, nx, N), a batch of systems, or parameters={name: values, ...}."
            )
        spanned = len(swept) == 2 and system.shape == shape
        axes = list(swept.items()) if spanned else [_axis(system, x0, shape, i) for i in (-1, -2)]
        (x_label, x), (y_label, y) = axes
        run.note(indicator=indicator, x_label=x_label, y_label=y_label)
        steps, skipped = run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)

        allowed = run.xp.isfinite(run.x0).all(-1)
        status = run.xp.where(allowed, np.int32(Status.OK), np.int32(Status.FORBIDDEN))
        if gauge is Stretch:
            orbit, verdict, exponents, _ = follow_stretch(run, steps, skipped, status)
            values = exponents[:, 0]
        else:
            run.note(samples=0)
            start, schedule = run.start()._replace(status=status), run.schedule(steps).unrecorded()
            orbit, _, verdict = follow(run, gauge, start, skipped, schedule, checked_threshold(run, gauge, limit))
            readings = orbit.growth[:, 0] / run.length(steps) if indicator == "exponent" else orbit.memo.reading
            values = values_of(run, gauge, run.masked(readings, orbit))
        return finish(ChaosMap, run, orbit, {"x": x, "y": y}, values=values, **verdict, allowed=allowed)


class _Grid(Batch):
    """A batch of systems laid out in rows."""

    rows: int = eqx.field(default=1, static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.size // self.rows)

    def member_numbers(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.arange(self.size).reshape(self.shape), shape).ravel()


def _over_parameters(system: System, swept: dict[str, AnyArray]) -> System:
    if not isinstance(system, System) or system.shape:
        raise TypeError(f"parameters makes a batch from one system, but it was given {system!r}.")
    if len(swept) > 2 or any(values.ndim != 1 for values in swept.values()):
        shapes = {name: values.shape for name, values in swept.items()}
        raise ValueError(f"parameters has shapes {shapes}, but it must hold one or two lists of values.")
    if len(swept) == 1:
        return sweep(system, **swept)
    grids = (jnp if is_traced(swept) else np).meshgrid(*swept.values())
    flat = sweep(system, **{name: grid.ravel() for name, grid in zip(swept, grids, strict=True)})
    return _Grid(flat.first, flat.varying, flat.size, flat.dt, flat.tau, len(grids[0]))


def _axis(system: System, x0: Any, shape: tuple[int, ...], axis: int) -> tuple[str, np.ndarray]:
    """The name and values of the first parameter or coordinate that varies along this axis alone; else the index."""
    if len(shape) < -axis:
        return "", np.zeros(0)
    candidates = []
    if isinstance(system, Batch):
        names = named_leaves(system.first)[0]
        scalars = {i: values for i, values in system.varying.items() if values.ndim == 1}
        candidates += [(names[i], values.reshape(system.shape)) for i, values in scalars.items()]
    if not is_traced(x0) and not callable(x0):
        x0 = system.states(x0)
        labels = system.coordinates or [f"x[{i}]" for i in range(x0.shape[-1])]
        candidates += zip(labels, np.moveaxis(x0, -1, 0), strict=False)
    index = np.arange(shape[axis], dtype=float)
    for name, values in candidates:
        if is_traced(values):
            continue
        lines = np.moveaxis(np.broadcast_to(np.asarray(values), shape), axis, 0).reshape(len(index), -1)
        low, high = np.fmin.reduce(lines, 1), np.fmax.reduce(lines, 1)
        known = np.isfinite(low)
        rises = np.diff(low[known])
        if len(rises) and (low == high)[known].all() and ((rises > 0).all() or (rises < 0).all()):
            # A line of the grid that is wholly forbidden has lost its value, so it is placed by its neighbours.
            from scipy.interpolate import make_interp_spline

            return name, np.where(known, low, make_interp_spline(index[known], low[known], k=1)(index))
    return "index", index
