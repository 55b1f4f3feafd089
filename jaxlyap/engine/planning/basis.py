"""Starting vectors."""

from typing import Any

import jax
import numpy as np

from ...arguments import is_traced, random_key, real_array
from ...contexts import eagerly
from ...linalg import positive_qr
from .threefry import normal, words_of


def gaussian(key: Any, stream: int, rows: int, columns: int, dtype: Any) -> Any:
    """A random matrix whose first columns don't depend on how many there are. Each `stream` is independent."""
    with eagerly():
        if (words := words_of(key)) is not None:
            return normal(words, stream, columns * rows).reshape(columns, rows).T.astype(dtype)
        drawn = _draw(random_key(key), stream, rows, columns)
    return (drawn if is_traced(drawn) else np.asarray(drawn)).astype(dtype)


@jax.jit(static_argnums=(2, 3))
def _draw(key: Any, stream: Any, rows: int, columns: int) -> Any:
    return jax.random.normal(jax.random.fold_in(key, stream), (columns, rows)).T


def given_basis(basis: Any, length: int, dtype: Any) -> Any:
    """The user's vectors `(..., N, k)`, checked and orthonormalised in order."""
    basis = real_array(basis, "basis", dtype)
    basis = basis[:, None] if basis.ndim == 1 else basis
    if basis.ndim < 2 or basis.shape[-2] != length or not 0 < basis.shape[-1] <= length:
        raise ValueError(
            f"basis has shape {basis.shape}, but it must hold 1 to {length} vectors as columns: (..., {length}, k)."
        )
    if is_traced(basis):
        return positive_qr(basis)[0]
    finite = np.isfinite(basis).all((-2, -1), keepdims=True)
    q, r = positive_qr(np.where(finite, basis, np.eye(*basis.shape[-2:], dtype=dtype)), np)
    if not finite.any() or (np.diagonal(r, 0, -2, -1) <= 100 * np.finfo(dtype).eps * np.abs(r).max(-2)).any():
        raise ValueError("The columns of basis must be finite and linearly independent.")
    return np.where(finite, q, np.nan)


def describe_key(key: Any) -> int | list[int] | None:
    """A key as plain numbers, for the settings."""
    if is_traced(key):
        return None
    with eagerly():
        typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(key) if typed else key).tolist()
