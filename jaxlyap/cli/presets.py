"""What the command takes where a job says nothing, so that every analysis of every built-in model runs in seconds."""

import dataclasses
from typing import Any, NamedTuple

from ..systems import Map, System
from .jobs.job import Job
from .jobs.values import Range


class Preset(NamedTuple):
    """A model's defaults.

    Attributes:
        long: the `t` of a spectrum.
        short: the `t` in which an indicator or two copies of the vectors reach a verdict.
        clvs: the `t` of the CLVs, with the settings that go with it.
        plane: the starts of a chaos map.
        surface: a Poincaré section, if the first coordinate at 0 is none.
    """

    long: float = 1000
    short: float = 1000
    clvs: dict[str, Any] | None = None
    plane: dict[str, Any] | None = None
    surface: dict[str, Any] | None = None


def _plane(points: int, energy: float | None = None, **axes: tuple[float, float]) -> dict[str, Any]:
    grid = {name: Range(*ends, points) for name, ends in axes.items()}
    return {"grid": grid} if energy is None else {"grid": grid, "energy": energy}


PRESETS = {
    "henon-heiles": Preset(1e6, 2000, {"t": 1e6, "save_every": 10}, _plane(50, 1 / 8, y=(-0.5, 0.7), py=(-0.5, 0.5))),
    "three-oscillators": Preset(
        3e5, 5000, {"t": 1e5, "save_every": 5}, _plane(25, 0.09, y=(-0.4, 0.4), py=(-0.4, 0.4))
    ),
    "pbd": Preset(500, 500, {"t": 500, "k": 2}, _plane(6, x0=(0, 1), x1=(0, 1))),
    "double-pendulum": Preset(2e4, 200, {"t": 1e4}, _plane(20, theta1=(0, 3), theta2=(0, 3))),
    "fput": Preset(5000, 2000, {"t": 1000, "k": 2}, _plane(8, q0=(-1, 1), q1=(-1, 1))),
    "klein-gordon": Preset(5000, 2000, {"t": 1000, "k": 2}, _plane(8, q0=(-1, 1), q1=(-1, 1))),
    "lorenz63": Preset(5e4, 100, {"t": 1e4}, _plane(50, x=(-20, 20), z=(0, 50)), {"coordinate": "z", "value": 27}),
    "lorenz96": Preset(1000, 100, {"t": 100, "k": 2}, _plane(8, x0=(-5, 10), x1=(-5, 10))),
    "rossler": Preset(1e5, 1000, {"t": 2e4}, _plane(40, x=(-9, 9), y=(-9, 9))),
    "kuramoto-sivashinsky": Preset(2e4, 1000, {"t": 1000, "transient": 1000}, _plane(6, u0=(-1, 1), u1=(-1, 1))),
    "mackey-glass": Preset(
        1e5, 5000, {"t": 1e4}, {"grid": {"x": Range(0.2, 1.4, 25)}}, {"coordinate": "x", "value": 1}
    ),
    "henon-map": Preset(1e6, 100, {"t": 1e5}, _plane(100, x=(-0.8, 0.8), y=(-0.2, 0.2))),
    "standard-map": Preset(1e6, 1000, {"t": 1e5}, _plane(100, theta=(0, 6.28), p=(0, 6.28))),
}
_WINDOWS, _CROSSINGS, _FINITE_TIME = 50, 1000, 10


def with_presets(job: Job, system: System) -> Job:
    """The job, with what it must have and leaves unsaid."""
    preset, given, starts = PRESETS.get(job.system, Preset()), job.analysis, job.starts
    defaults = {} if "t" in given else _length(job, preset, system)
    if job.verb == "windowed":
        defaults["window"] = (defaults | given)["t"] / _WINDOWS
    if job.verb == "section":
        defaults["n"] = _CROSSINGS
        if not given.keys() & {"coordinate", "value", "period"}:
            defaults |= {"period": 1} if system.kind is Map else preset.surface or {}
    if job.verb == "periodic-orbit":
        if "period" not in given:
            raise ValueError("A periodic orbit needs its period, or a guess of it. Give --period.")
        if "energy" in starts:
            defaults["energy"] = starts["energy"]
    if job.verb == "chaos-map" and not (starts.keys() & {"grid", "states", "count"} or "sweep" in job.model):
        if preset.plane is not None and not system.shape:
            starts = preset.plane | starts
        elif not system.shape and not isinstance(starts.get("x0", [0])[0], list):
            raise ValueError("A chaos map needs something to vary. Give --grid or --sweep, once for each axis.")
    return dataclasses.replace(job, starts=starts, analysis=defaults | given)


def vector_count(job: Job, length: int) -> int:
    """The tangent vectors that a job follows at the least, for a chain's state of this length."""
    settings = job.analysis
    if job.verb == "clvs" and "t" not in settings:
        settings = (PRESETS.get(job.system, Preset()).clvs or {}) | settings
    follows_all = job.verb in ("spectrum", "clvs", "convergence", "instantaneous") and "basis" not in settings
    return min(length, settings.get("k", length if follows_all else 0))


def _length(job: Job, preset: Preset, system: System) -> dict[str, Any]:
    if job.verb in ("section", "instantaneous", "periodic-orbit"):
        return {}
    if "ftle" in (job.verb, job.analysis.get("indicator")):
        return {"t": _FINITE_TIME}
    if job.system not in PRESETS:
        return {"t": preset.long}
    if job.verb == "trajectory":
        return {"t": 20_000} if system.kind is Map else {"t": preset.short / 5, "save_every": (system.tau or 1) / 10}
    if job.verb == "clvs" and preset.clvs:
        return dict(preset.clvs)
    return {"t": {"spectrum": preset.long, "windowed": preset.long / 5}.get(job.verb, preset.short)}
