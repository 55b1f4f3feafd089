"""What went wrong in a run, in words for its warning."""

import numpy as np

from ..loop import Orbit
from ..run import Run
from ..status import Status

#: A relative energy error above this is warned of.
LARGE_ENERGY_ERROR = 1e-3


def troubles(run: Run, orbit: Orbit) -> list[str]:
    """Sentences on the failed orbits and on large errors. The values must be concrete."""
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
