"""Kepler's equation, for the systems that an eccentric orbit drives."""

import jax.numpy as jnp
from jax import Array


def eccentric_anomaly(mean: Array, e: float) -> Array:
    """By Newton's method, to round-off for e up to 0.3."""
    anomaly = mean + e * jnp.sin(mean)
    for _ in range(3):
        anomaly -= (anomaly - e * jnp.sin(anomaly) - mean) / (1 - e * jnp.cos(anomaly))
    return anomaly
