"""Equal exponents, such as a Hamiltonian's centre pair, and the groups of columns that the centre correction joins."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from ...arrays import PerMember
from ...engine import Run
from ..exponents.attractor import SHEAR_POWER

Groups = tuple[tuple[int, ...], ...]


def slow_growth(steps: int) -> float:
    """A logarithm of growth that shear, whose growth is a power of time, doesn't reach in so many steps."""
    return SHEAR_POWER * math.log(2 + steps)


def middle_pair(length: int) -> int:
    """The first of the two middle columns, for a state of this length."""
    return length // 2 - 1


def centre_pair(run: Run) -> int | None:
    """The first column of the centre pair, if the system has one. It may lie beyond the k that are followed."""
    return middle_pair(run.N) if run.equations.conserves_energy else None


def paired(signs: PerMember, xp: ModuleType) -> PerMember:
    """The signs `(size, N)` of whole spectra, with the innermost that have no opposite set to zero."""
    rising, falling = (signs > 0).cumsum(-1), (signs < 0)[:, ::-1].cumsum(-1)[:, ::-1]
    return signs * xp.where(signs > 0, rising <= falling[:, :1], falling <= rising[:, -1:])


def parse_correction(given: Any, k: int) -> bool | Groups:
    """The keyword `centre_correction`, checked."""
    if given is None or isinstance(given, bool | np.bool_):
        return bool(given)
    return parse_groups(given, k, f"centre_correction is {given!r}, but it must be True, or")


def parse_groups(given: Any, k: int, mistake: str) -> Groups:
    """One group of columns or several, checked. `mistake` begins the message if they are wrong."""
    message = f"{mistake} separate groups of neighbouring columns from 0 to {k - 1}, such as [[1, 2]]."
    try:
        groups = [given] if len(given) and np.ndim(given[0]) == 0 else given
        arrays = [np.sort(np.asarray(group)) for group in groups]
    except (TypeError, ValueError):
        raise TypeError(message) from None
    sound = all(a.ndim == 1 and a.dtype.kind in "iu" and a.size and (np.diff(a) == 1).all() for a in arrays)
    columns = [column for array in arrays for column in array.ravel().tolist()]
    if not sound or len(set(columns)) < len(columns) or not set(columns) <= set(range(k)):
        raise ValueError(message)
    return tuple(tuple(array.tolist()) for array in arrays)


def corrected_columns(
    run: Run, correction: bool | Groups, growth: PerMember, steps: int, found: PerMember = None
) -> PerMember:
    """For each member, a `(k, k)` matrix that is True where the correction of du Plessis (2024) joins two columns.

    `growth` is the vectors' growth over `steps` steps, and `found` the groups that "auto" transients found, if any.
    """
    # `joined` says of each column but the last whether it is in one group with the next.
    xp, columns = run.xp, np.arange(run.k - 1)
    if correction is not True:
        joined = run.each(np.isin(columns, [column for group in correction or () for column in group[:-1]]))
    elif found is not None:
        joined = (xp.diff(found) == 0) | (columns == centre_pair(run))
    elif centre_pair(run) is not None:
        joined = run.each(columns == centre_pair(run))
    else:
        with np.errstate(all="ignore"):
            joined = abs(xp.diff(growth)) < 2 * slow_growth(steps)
    labels = xp.cumsum(xp.pad(~joined, [(0, 0), (1, 0)]), 1)
    return labels[:, :, None] == labels[:, None]
