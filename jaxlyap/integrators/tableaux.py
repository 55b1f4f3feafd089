"""The coefficients of the explicit Runge-Kutta schemes."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DOP853, RK45


class Tableau(NamedTuple):
    """A Butcher tableau: stage i is taken at x + dt Σ a[i, j] f_j, and the step ends at x + dt Σ b[j] f_j."""

    paper: str
    order: int
    a: np.ndarray
    b: np.ndarray

    @property
    def c(self) -> np.ndarray:
        """The stages' times, as shares of the step."""
        return self.a.sum(1)


TABLEAUX = {
    "rk4": Tableau("Kutta 1901", 4, np.diag([1 / 2, 1 / 2, 1], -1), np.array([1, 2, 2, 1]) / 6),
    "dopri5": Tableau("Dormand and Prince 1980", 5, np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B),
    "dop853": Tableau("Hairer, Nørsett and Wanner 1993", 8, DOP853.A, DOP853.B),
}


#: The schemes that estimate their own error: the tableau with any further stage, and the weights of each estimate.
PAIRS = {
    "dopri5": (
        Tableau("", 5, np.pad([*TABLEAUX["dopri5"].a, RK45.B], ((0, 0), (0, 1))), np.append(RK45.B, 0)),
        RK45.E[None],
    ),
    "dop853": (TABLEAUX["dop853"], np.array([DOP853.E5[:-1], DOP853.E3[:-1]])),
}


def weighted(weights: np.ndarray, terms: Sequence[Any]) -> Any:
    """Σ weights[j] terms[j] over the terms there are, without those of weight 0."""
    products = (weight * term for weight, term in zip(weights.tolist(), terms, strict=False) if weight)
    return functools.reduce(operator.add, products)
