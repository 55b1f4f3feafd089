"""Flows with at least two positive exponents."""

import jax.numpy as jnp
from jax import Array

import jaxlyap as jl

from ..case import Case


def rossler(u: Array) -> Array:
    x, y, z, w = u
    return jnp.array([-y - z, x + 0.25 * y + w, 3 + x * z, -0.5 * z + 0.05 * w])


def chen(u: Array) -> Array:
    x, y, z, w = u
    return jnp.array([35 * (y - x) + w, 7 * x - x * z + 12 * y, x * y - 3 * z, y * z + 0.5 * w])


def lu(u: Array) -> Array:
    """With the usual 1.3 w in place of w, the chaos is a transient: a tenth of the orbits escape by t = 400."""
    x, y, z, w = u
    return jnp.array([36 * (y - x) + w, 20 * y - x * z, x * y - 3 * z, x * z + w])


def wang(u: Array) -> Array:
    x, y, z, w = u
    return jnp.array([10 * (y - x) + w, 28 * x - y - x * z, x * y - 8 / 3 * z, -y * z - w])


def qi(u: Array) -> Array:
    x, y, z, w = u
    return jnp.array([50 * (y - x) + y * z, 24 * (x + y) - x * z, x * y - 13 * z - 33 * w, x * y + 30 * z - 8 * w])


def circuit(u: Array) -> Array:
    """Two resonators joined by a piecewise-linear resistor."""
    v1, v2, i1, i2 = u
    v = v2 - v1
    current = 3 * v - 1.6 * (jnp.abs(v + 1) - jnp.abs(v - 1))
    return jnp.array([2 * (current - i1), -20 * (current + i2), v1 + i1, 1.5 * v2])


def baier_sahle(x: Array) -> Array:
    """Rössler's flow, lengthened by a linear chain."""
    return jnp.hstack([0.3 * x[0] - x[1], x[:-2] - x[2:], 0.1 + 4 * x[-1] * (x[-2] - 2)])


def diode(u: Array) -> Array:
    """Two resonators, an amplifier and a diode. The step multiplies a zero, so the field doesn't jump."""
    x, y, z, w = u
    return jnp.array([0.7 * x - y - z, x, (x - w) / 0.3, (z - 10 * (w - 1) * jnp.heaviside(w - 1, 0)) / 0.3])


CASES = [
    Case("hyper-rossler", "Rössler 1979", jl.Flow(rossler), [-10, -6, 0, 10], 5000, 100, 15),
    Case("hyper-chen", "Li, Tang and Chen 2005", jl.Flow(chen), [1, 1, 1, 1], 500, 20, 2),
    Case("hyper-lu", "Chen, Lu, Lü and Yu 2006", jl.Flow(lu), [5, 8, 12, 21], 400, 10, 1.5),
    Case("hyper-wang", "Wang and Wang 2008", jl.Flow(wang), [1, 1, 1, 1], 600, 20, 3),
    Case("hyper-qi", "Qi, van Wyk, van Wyk and Chen 2008", jl.Flow(qi), [1, 2, 3, 4], 40, 1, 0.1),
    Case("hyper-circuit", "Matsumoto, Chua and Kobayashi 1986", jl.Flow(circuit), [0.1, 0.1, 0.1, 0], 1500, 40, 6),
    Case("baier-sahle", "Baier and Sahle 1995", jl.Flow(baier_sahle), [1, 0, 0, 0, 0, 0, 0.1], 3000, 100, 12),
    Case("hyper-diode", "Tamaševičius, Namajūnas and Čenys 1996", jl.Flow(diode), [0.1, 0, 0, 0], 2000, 60, 10),
]
