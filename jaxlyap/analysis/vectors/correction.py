"""Which CLVs the centre correction of du Plessis (2024) keeps orthogonal to which."""

from typing import Any

import numpy as np

from ...engine import Run
from .centre import joins_centre
from .settling import slow_growth


def parse_correction(given: Any, k: int) -> bool | tuple[tuple[int, ...], ...]:
    """The keyword `centre_correction`, checked: True, False, or groups of columns."""
    if given is None or isinstance(given, bool | np.bool_):
        return bool(given)
    wanted = f"True, or separate groups of neighbouring columns from 0 to {k - 1}, such as [[1, 2]]"
    try:
        groups = [given] if len(given) and np.ndim(given[0]) == 0 else given
        arrays = [np.sort(np.asarray(group)) for group in groups]
    except (TypeError, ValueError):
        raise TypeError(f"centre_correction is {given!r}, but it must be {wanted}.") from None
    sound = all(a.ndim == 1 and a.dtype.kind in "iu" and a.size and (np.diff(a) == 1).all() for a in arrays)
    columns = [column for array in arrays for column in array.ravel().tolist()]
    if not sound or len(set(columns)) < len(columns) or not set(columns) <= set(range(k)):
        raise ValueError(f"centre_correction is {given!r}, but it must be {wanted}.")
    return tuple(tuple(array.tolist()) for array in arrays)


def corrected_columns(run: Run, correction: Any, growth: Any, steps: int, found: Any = None) -> Any:
    """For each member, a `(k, k)` matrix that is True where two columns are in one group.

    `growth` is the vectors' growth over `steps` steps, and `found` the groups that "auto" transients found, if any.
    """
    xp, later = run.xp, np.arange(1, run.k)
    if correction is not True:
        joined = run.each(np.isin(later, [column for group in correction or () for column in group[1:]]))
    elif found is not None:
        joined = xp.diff(found) == 0
    elif run.equations.conserves_energy:
        joined = run.each(np.zeros(run.k - 1, bool))
    else:
        with np.errstate(all="ignore"):
            joined = abs(xp.diff(growth)) < 2 * slow_growth(steps)
    if correction is True:
        joined = joined | joins_centre(run, run.k - 1)
    labels = xp.cumsum(xp.concatenate([run.each(np.zeros(1, bool)), ~joined], 1), 1)
    return labels[:, :, None] == labels[:, None]
