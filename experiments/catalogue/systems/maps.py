"""Maps, two of which meet a slope of exactly zero."""

import jax.numpy as jnp
from jax import Array

import jaxlyap as jl

from ..case import Case


def ikeda(u: Array) -> Array:
    """Chaos in a ring cavity, in complex notation."""
    z = u[0] + 1j * u[1]
    z = 1 + 0.9 * z * jnp.exp(1j * (0.4 - 6 / (1 + jnp.abs(z) ** 2)))
    return jnp.array([z.real, z.imag])


def lozi(u: Array) -> Array:
    """Chaos from a kink."""
    x, y = u
    return jnp.array([1 - 1.7 * jnp.abs(x) + y, 0.5 * x])


def baier_klein(x: Array) -> Array:
    """Hyperchaos in three dimensions."""
    return jnp.array([1.76 - x[1] ** 2 - 0.1 * x[2], x[0], x[1]])


def froeschle(u: Array) -> Array:
    """Two coupled standard maps."""
    q, p = u[:2], u[2:]
    p = p + 1.5 * jnp.sin(q) + 0.5 * jnp.sin(q.sum())
    return jnp.concatenate([q + p, p])


def ricker(x: Array) -> Array:
    """A chaotic population. The start is at the top of the hump."""
    return x * jnp.exp(3 * (1 - x))


def rulkov(u: Array) -> Array:
    """A bursting neuron. Each reset forgets the voltage, so the second exponent is minus infinity."""
    x, y = u
    alpha = 5.6
    spike = jnp.where(x <= 0, alpha / (1 - x) + y, jnp.where(x < alpha + y, alpha + y, -1))
    return jnp.array([spike, y - 0.001 * (x + 1) + 0.001 * 0.2])


CASES = [
    Case("ikeda", "Hammel, Jones and Moloney 1985", jl.Map(ikeda), [0.1, 0.1], 50_000, 500, 15),
    Case("lozi", "Lozi 1978", jl.Map(lozi), [0.1, 0.1], 50_000, 500, 15),
    Case("baier-klein", "Baier and Klein 1990", jl.Map(baier_klein), [0.1, 0.2, 0.3], 50_000, 500, 30),
    Case(
        "froeschle",
        "Froeschlé 1971",
        jl.Map(froeschle, wrap=[0, 1, 2, 3]),
        [0.1, 0.2, 0.3, 0.4],
        50_000,
        500,
        15,
        symplectic=True,
    ),
    Case("ricker", "Ricker 1954", jl.Map(ricker), [1 / 3], 50_000, 500, 15),
    Case("rulkov", "Rulkov 2002", jl.Map(rulkov), [-1, -3.7], 50_000, 1000, 300),
]
