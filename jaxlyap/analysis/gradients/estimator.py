"""What an estimator of the gradient is given, and what it returns."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...engine import Progress
from ...precision import widest_float
from ...systems import System
from .family import Family
from .sample import Sample
from .sampler import Sampler


class Objective(NamedTuple):
    """A scalar function of the exponents, and the keyword that it was given as. It needn't be written in JAX."""

    function: Callable[[Any], Any]
    name: str

    def __call__(self, exponents: np.ndarray) -> float:
        value = self.function(jnp.asarray(exponents))
        if not eqx.is_array_like(value) or np.ndim(value):
            raise TypeError(f"{self.name} returned {value!r}, but it must turn the exponents into one real number.")
        return float(value)

    def weights(self, exponents: np.ndarray) -> np.ndarray:
        """Its gradient, by central differences. The cube root of eps balances their truncation and round-off."""
        sizes = np.maximum(np.abs(exponents), 1e-3 * (np.abs(exponents).max() or 1))
        shifts = np.diag(np.cbrt(np.finfo(widest_float()).eps) * sizes)
        return np.array([(self(exponents + shift) - self(exponents - shift)) / (2 * shift.sum()) for shift in shifts])

    def over(self, sample: Sample) -> tuple[float, float]:
        """Its value at the mean exponents, and the standard error; NaN unless two orbits succeeded."""
        if not sample.usable:
            return np.nan, np.nan
        values = sample.exponents[sample.ok] @ self.weights(sample.mean())
        return self(sample.mean()), values.std(ddof=1) / np.sqrt(len(values))


class Slopes(NamedTuple):
    """What an estimator finds. Each array has an entry for each number in theta."""

    #: The runs at theta itself, and how many orbits were run in all.
    centre: Sample
    orbits: int
    gradient: np.ndarray
    stderr: np.ndarray
    #: How far theta was moved; None if it wasn't.
    step: np.ndarray | None = None
    complaints: tuple[str, ...] = ()


class Estimator(abc.ABC):
    """One way to estimate the gradient of an objective. It may keep compiled programs from one theta to the next."""

    #: Whether its orbits may be integrated less accurately than usual.
    loose_tol: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, sampler: Sampler, flat: np.ndarray, objective: Objective, progress: Progress) -> Slopes:
        """The gradient where theta's numbers are `flat`."""

    def first_batch(self, family: Family, flat: np.ndarray) -> tuple[System, np.ndarray]:
        """A batch at theta in the form that this estimator runs, so that the pilot compiles no program of its own."""
        return family.ensemble(flat, range(1))

    def settings(self, sampler: Sampler) -> dict[str, float]:
        """What it adds to a result's settings."""
        return {}
