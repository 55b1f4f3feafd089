"""JAX's normal random numbers, computed in NumPy, since compiling them takes a second for each new shape.

The generator is Threefry-2x32 (Salmon et al. 2011).
"""

from typing import Any

import jax
import numpy as np
from scipy.special import erfinv

from ...arguments import is_traced, random_key
from ...precision import widest_float

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def words_of(key: Any) -> np.ndarray | None:
    """The two words of a key or a seed; None if `normal` wouldn't give what JAX does for it."""
    usual = widest_float() == np.float64 and getattr(jax.config, "jax_threefry_partitionable", True)
    settings = jax.config.values
    is_plain = settings["jax_default_prng_impl"] == "threefry2x32" and not settings["jax_random_seed_offset"]
    if usual and is_plain and type(key) is int and 0 <= key < 2**63:  # making a key of it would compile
        return np.array(divmod(key, 2**32), np.uint32)
    key = random_key(key)
    if usual and not is_traced(key) and str(jax.random.key_impl(key)) == "threefry2x32":
        return np.asarray(jax.random.key_data(key))
    return None


def normal(words: np.ndarray, stream: int, count: int) -> np.ndarray:
    """`jax.random.normal(jax.random.fold_in(key, stream), count)`, to round-off, for the key with these words."""
    folded = np.concatenate(_hashed(words, np.array([stream])))
    high, low = _hashed(folded, np.arange(count))
    uniform = (high * 2.0**20 + (low >> 12)) / 2.0**52
    return np.sqrt(2) * erfinv(2 * uniform + np.nextafter(-1, 0))


def _hashed(key: np.ndarray, counters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    words = np.array([key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA], np.uint32)
    a, b = (counters >> 32).astype(np.uint32) + words[0], counters.astype(np.uint32) + words[1]
    for i in range(1, 6):
        for bits in _ROTATIONS[(i - 1) % 2]:
            a = a + b
            b = (b << bits | b >> (32 - bits)) ^ a
        a, b = a + words[i % 3], b + words[(i + 1) % 3] + np.uint32(i)
    return a, b
