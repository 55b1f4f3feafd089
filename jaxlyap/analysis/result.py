"""What every result has, and how a run becomes one."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..arguments import is_traced
from ..engine import Orbit, Run, Settings, Status
from ..errors import LyapunovWarning
from .display import Table, as_html, as_text, describe

#: A relative energy error above this is warned of.
LARGE_ENERGY_ERROR = 1e-3
#: Arrays larger than this stay NumPy's, since handing them to JAX would copy them, perhaps into a GPU.
_LARGEST_ON_DEVICE = 2**26


class Result(eqx.Module):
    """The result of an analysis. A field whose shape starts with `...` has the ensemble's axes there.

    Attributes:
        ok: False for an orbit that failed.
        status: the cause, as a value of `Status`.
        parameters: the system's numbers, by name.
        settings: the settings that made the result, after rounding.
    """

    ok: Bool[Array, "..."]
    status: Int[Array, "..."]
    parameters: dict[str, Any]
    settings: Settings = eqx.field(static=True)

    def table(self) -> Table:
        """The main numbers, for display: a header and rows of text."""
        return Table((), [])

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else as_text(*describe(self))

    def _repr_html_(self) -> str:
        return as_html(*describe(self))

    def plot(self, *arguments: Any, **keywords: Any) -> Any:
        """Draw the result, and return the Matplotlib axes. The keywords, such as `ax=`, are those of `jl.plot.*`."""
        from ..plot import draw

        return draw(self, *arguments, **keywords)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as NetCDF-4, which `jl.load` reads back, or its table as CSV if `path` ends in .csv."""
        from ..io import save

        save(self, path)

    def to_xarray(self) -> Any:
        """The result as a labelled `xarray.Dataset`."""
        from ..io import to_xarray

        return to_xarray(self)


R = TypeVar("R", bound=Result)


def finish(
    kind: type[R], run: Run, orbit: Orbit, shared: dict[str, Any], complaints: Sequence[str] = (), /, **per_orbit: Any
) -> R:
    """Make a run's result, and warn of what went wrong, `complaints` included.

    `shared` holds the fields that have no members' axis. In `per_orbit` that axis gets the ensemble's shape.
    """
    warn_of(run, orbit, *complaints)
    per_orbit["ok"] = per_orbit.setdefault("status", orbit.status) == Status.OK.value
    fields = jax.tree.map(lambda leaf: leaf.reshape(run.shape + leaf.shape[1:]), per_orbit) | shared
    fields = jax.tree.map(as_result, fields | {"parameters": run.system.parameters()})
    result = kind(**fields, settings=Settings(run.settings))
    if "out" not in run.options:
        return result
    from ..io.results.save import stream

    return stream(result, run.options["out"])


def as_result(leaf: Any) -> Any:
    """An array as a result holds it."""
    small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _LARGEST_ON_DEVICE
    return jax.device_put(leaf) if small else leaf


def warn_of(run: Run, orbit: Orbit, *complaints: str) -> None:
    """Warn once of failed orbits, a large energy error and any complaints, if the values are concrete."""
    if not run.traced:
        warn(*_troubles(run, orbit), *complaints)


def warn(*messages: str) -> None:
    """Give any messages as one warning, pointing at the user's own line."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if messages:
        warnings.warn(" ".join(messages), LyapunovWarning, stacklevel=level)


def _troubles(run: Run, orbit: Orbit) -> list[str]:
    messages = []
    failed = np.flatnonzero((orbit.status != Status.OK) & (orbit.status != Status.FORBIDDEN))
    if len(failed):
        status = Status(int(orbit.status[failed[0]]))
        cause = f"{status.cause} by t = {run.time(int(orbit.steps[failed[0]])):.6g}"
        if run.shape:
            index = ", ".join(map(str, np.unravel_index(run.part.start + failed[0], run.part.shape)))
            messages.append(f"{len(failed)} of {run.size} orbits failed (first: orbit {index}, {cause}).")
            messages.append(f"{status.remedy} Their results are NaN; see result.status.")
        else:
            messages.append(f"The orbit failed ({cause}). {status.remedy} Its results are NaN; see result.status.")
    error = np.nan_to_num(run.energy_error(orbit)[orbit.status == 0]).max(initial=0)
    if error > LARGE_ENERGY_ERROR and error > (run.tol or 0):
        messages.append(f"The relative energy error reached {error:.1e}. Take a shorter dt.")
    elif run.tol and error > 100 * run.tol:
        messages.append(
            f"The relative energy error reached {error:.1e}, though a short trial met tol = {run.tol:g} with "
            f"dt = {run.dt:.3g}. Take a smaller tol, or set dt."
        )
    return messages
