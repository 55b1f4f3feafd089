"""The states from which a job starts, and the values that its grids and sweeps run through."""

import inspect
import math
from typing import Any

import numpy as np

from ..analysis import section_grid
from ..engine.hardware.memory import check_fits
from ..io import read_states
from ..io.inputs.read_states import WidthError
from ..systems import Delay, Hamiltonian, System, at_energy
from ..systems.at_energy import component
from .jobs.job import Job
from .jobs.values import Range

#: The keys that a model's `initial_state` may take, and what it is that a model without them lacks.
_OF_THE_MODEL = {"temperature": "thermal starts", "energy_density": "energy per site", "count": "random starts"}
_OF_A_SECTION = ("coordinate", "value", "direction")
#: A grid or a sweep of more points than this is a slip of the finger.
_MAX_POINTS = 100_000_000
#: A rough allowance for each number of the starts: three copies of a float64.
_BYTES_OF_A_NUMBER = 24.0


def sweep_values(job: Job) -> dict[str, np.ndarray]:
    """The values of each parameter that the job sweeps."""
    swept = job.model.get("sweep", {})
    if any(_count(axis) > _MAX_POINTS for axis in swept.values()):
        raise ValueError(f"The sweep has more than the limit of {_MAX_POINTS:,} values.")
    return {name: _spaced(axis) for name, axis in swept.items()}


def make_starts(job: Job, system: System) -> np.ndarray:
    """The starts. In a batch of systems, every start goes with every system, and the systems' axis is last."""
    keys = dict(job.starts)
    if "energy" in keys and system.kind is not Hamiltonian:
        raise ValueError(f"{job.system} is a {system.kind.__name__.lower()}, so it has no energy to set.")
    if "solve_for" in keys and "energy" not in keys:
        raise ValueError("solve_for says how to reach an energy, but no energy is given.")
    base = _base(job, system, keys)
    axes = _axes(system, base, keys.get("grid", {}))
    if "energy" in keys:
        return _at_energy(job, system, base, axes)
    return _grid(system, base, axes)


def _at_energy(job: Job, system: System, base: np.ndarray, axes: dict[int, np.ndarray]) -> np.ndarray:
    """The grid, with one component of each start set from the energy: by default the section's momentum."""
    keys, length = job.starts, base.shape[-1]
    surface = {"coordinate": 0} | {name: job.analysis[name] for name in _OF_A_SECTION if name in job.analysis}
    fixed = component(system, surface["coordinate"], length, "coordinate")
    solved = component(system, keys.get("solve_for", (fixed + length // 2) % length), length, "solve_for")
    if solved in axes:
        raise ValueError(f"Component {solved} is on the grid, but it is also set from the energy. Give solve_for.")
    if axes and fixed not in axes and "solve_for" not in keys and not system.shape:
        surface |= {"value": surface.get("value", base[fixed]), "direction": surface.get("direction") or 1}
        starts = np.asarray(section_grid(system, keys["energy"], axes, state=base, keep_shape=True, **surface))
    else:
        starts = np.asarray(at_energy(system, _grid(system, base, axes), keys["energy"], solved))
    allowed = np.isfinite(starts).all(-1)
    if not allowed.any():
        raise ValueError(f"None of the starts can reach the energy {keys['energy']:g}.")
    return starts[allowed] if axes and job.verb == "section" and not system.shape else starts


def _base(job: Job, system: System, keys: dict[str, Any]) -> np.ndarray:
    """The starts as given, or the model's own. If the model sets the energy, that key is taken out of `keys`."""
    sources = [name for name in ("x0", "states") if name in keys]
    asked = [name for name in _OF_THE_MODEL if name in keys]
    if sources and len(sources + asked) > 1:
        first, second, *_ = sources + asked
        raise ValueError(f"{first} and {second} both say where to start. Give one of them.")
    if not sources:
        return _models_own(job, system, keys, {name: keys[name] for name in asked})
    given = keys["x0"] if "x0" in keys else _from_file(job, system)
    starts = system.states(given, "x0" if "x0" in keys else f"Each start in {keys['states']}")
    if system.kind is Delay and "grid" in keys:  # it varies a constant history
        starts = np.atleast_1d(np.asarray(given, float))
    return starts[..., None, :] if system.shape and starts.ndim > 1 else starts


def _models_own(job: Job, system: System, keys: dict[str, Any], keywords: dict[str, Any]) -> np.ndarray:
    """What the model's `initial_state` gives with these keywords, and with the job's key and energy if it can."""
    single = getattr(system, "first", system)
    if not hasattr(single, "initial_state"):
        raise ValueError(f"{job.system} has no start of its own. Give one with --x0, or a file of them with --states.")
    takes = inspect.signature(single.initial_state).parameters
    for name in keywords:
        if name not in takes:
            raise ValueError(f"{job.system} has no {_OF_THE_MODEL[name]}, so it takes no {name}.")
    if "key" in takes and "key" in job.analysis:
        keywords["key"] = job.analysis["key"]
    if "energy" in keys and not keys.keys() & {"solve_for", "grid"}:
        if "energy" in takes:
            keywords["energy"] = keys.pop("energy")
        elif "energy_density" in takes:
            if keywords.keys() & {"temperature", "energy_density"}:
                raise ValueError("Give one of energy, energy_density and temperature.")
            keywords["energy_density"] = keys.pop("energy") / (len(single.coordinates or ()) // 2)
    check_fits(_BYTES_OF_A_NUMBER * keywords.get("count", 1) * len(single.coordinates or "x"), "Take a smaller count.")
    starts = system.initial_state(**keywords)  # type: ignore[attr-defined]
    starts = np.asarray(starts if system.kind is Delay and not callable(starts) else system.states(starts))
    if np.isnan(starts).any(-1).all():
        raise ValueError(f"{job.system} has no start of its own with {keywords or 'these parameters'}. Give --x0.")
    return starts


def _from_file(job: Job, system: System) -> np.ndarray:
    path = job.path(job.starts["states"])
    form = {name: job.starts[name] for name in ("decimal", "encoding") if name in job.starts}
    try:
        return read_states(path, coordinates=system.coordinates, **form)
    except WidthError:
        if system.kind is not Delay:
            raise
        return read_states(path, **form)  # each row may be a whole history


def _axes(system: System, base: np.ndarray, grid: dict[str, Any]) -> dict[int, np.ndarray]:
    """The values on each axis of a grid, by the index of its coordinate."""
    if grid and base.shape[:-1] not in ((), system.shape):
        raise ValueError("A grid varies one start, but several are given.")
    length, points = base.shape[-1], math.prod(map(_count, grid.values()))
    if points > _MAX_POINTS:
        raise ValueError(f"The grid has {points:,} points, more than the limit of {_MAX_POINTS:,}.")
    check_fits(_BYTES_OF_A_NUMBER * points * math.prod(system.shape) * length, "Take a coarser grid.")
    axes = {}
    for name, values in grid.items():
        index = component(system, int(name) if name.isdecimal() else name, length, "A coordinate of the grid")
        axes[index] = _spaced(values)
    if len(axes) < len(grid):
        raise ValueError(f"The grid's axes {', '.join(grid)} name one coordinate twice.")
    if any(values.ndim > 1 for values in axes.values()):
        raise ValueError("An axis of a grid is a range or one list of numbers, but it was given rows.")
    return axes


def _grid(system: System, base: np.ndarray, axes: dict[int, np.ndarray]) -> np.ndarray:
    """Copies of a start, with a leading axis for each coordinate that varies. The first of them varies fastest."""
    if not axes:
        return base
    shape = [len(values) for values in reversed(axes.values())]
    starts = np.array(np.broadcast_to(base, (*shape, *system.shape, base.shape[-1])))
    for axis, (index, values) in enumerate(axes.items()):
        starts[..., index] = values.reshape(-1, *[1] * (axis + len(system.shape)))
    return starts


def _spaced(axis: Range | list[Any] | float) -> np.ndarray:
    if isinstance(axis, Range):
        return np.linspace(axis.start, axis.stop, _count(axis))
    return np.atleast_1d(np.asarray(axis, float))


def _count(axis: Range | list[Any] | float) -> int:
    return int(axis.points) if isinstance(axis, Range) else len(np.atleast_1d(axis))
