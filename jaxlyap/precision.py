"""Precision: float64 unless the user asks for less. Importing this module turns on JAX's 64-bit mode."""

import functools
import os
import warnings
from typing import Any

import jax
import numpy as np

from .errors import LyapunovWarning

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def widest_float() -> np.dtype:
    """float64, or float32 when JAX's 64-bit mode is off."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def wide(value: float) -> np.ndarray:
    """A number in the widest float, as times are kept."""
    return np.asarray(value, widest_float())


def resolve_dtype(dtype: Any) -> np.dtype:
    """The floating-point type of a run, from its `dtype=` keyword."""
    if dtype is None:
        if widest_float() != np.float64:
            _warn_of_single_precision()
        return widest_float()
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype is {dtype!r}, but it must be float64 or float32.")
    if chosen.itemsize > widest_float().itemsize:
        raise ValueError("dtype is float64, but JAX's 64-bit mode is off. Unset JAX_ENABLE_X64, or set it to 1.")
    return chosen


@functools.cache
def _warn_of_single_precision() -> None:
    warnings.warn(
        "JAX's 64-bit mode is off, so jaxlyap computes in float32. Unset JAX_ENABLE_X64 for float64, "
        "or pass dtype='float32' to accept this.",
        LyapunovWarning,
        stacklevel=2,
    )
