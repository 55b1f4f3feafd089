"""The middle of a Hamiltonian's spectrum, about which its exponents pair up."""

from typing import Any

import numpy as np

from ...engine import Run


def middle_pair(length: int) -> int:
    """The first of the two middle columns, for a state of this length."""
    return length // 2 - 1


def centre_pair(run: Run) -> int | None:
    """The first column of the centre pair, if the system has one."""
    return middle_pair(run.N) if run.equations.conserves_energy else None


def joins_centre(run: Run, boundaries: int) -> np.ndarray:
    """For each of the first boundaries between neighbouring columns, whether it lies inside the centre pair."""
    return np.array([column == centre_pair(run) for column in range(boundaries)], bool)


def paired(signs: Any, xp: Any) -> Any:
    """The signs `(size, N)` of whole spectra, with the innermost that have no opposite set to zero."""
    rising, falling = (signs > 0).cumsum(-1), (signs < 0)[:, ::-1].cumsum(-1)[:, ::-1]
    return signs * xp.where(signs > 0, rising <= falling[:, :1], falling <= rising[:, -1:])
