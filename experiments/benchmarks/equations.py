"""The systems as a JAX user writes them. This is all that jaxlyap is told about them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .cases import DECAY, DEPTH, FREQUENCIES, MASS, RHO, STIFFNESS, WIDTH, Problem

jax.config.update("jax_enable_x64", True)


def henon_heiles(q: Array, p: Array, coupling: float | Array = 1.0) -> Array:
    x, y = q
    return (p @ p + q @ q) / 2 + coupling * (x**2 * y - y**3 / 3)


def chain(q: Array, p: Array) -> Array:
    left = jnp.roll(q, 1)
    morse = DEPTH * (jnp.exp(-WIDTH * q) - 1) ** 2
    stacking = STIFFNESS / 2 * (1 + RHO * jnp.exp(-DECAY * (q + left))) * (q - left) ** 2
    return jnp.sum(p**2 / (2 * MASS) + morse + stacking)


def lorenz63(state: Array) -> Array:
    x, y, z = state
    return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def lorenz96(x: Array) -> Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8


def double_pendulum(q: Array, p: Array) -> Array:
    angle = q[0] - q[1]
    kinetic = (p[0] ** 2 + 2 * p[1] ** 2 - 2 * p[0] * p[1] * jnp.cos(angle)) / (2 * (1 + jnp.sin(angle) ** 2))
    return kinetic - 2 * jnp.cos(q[0]) - jnp.cos(q[1])


def rotating_bar(q: Array, p: Array) -> Array:
    x, y, z = q
    return p @ p / 2 + jnp.log(0.01 + x**2 + y**2 / 0.64 + z**2 / 0.49) / 2 - (x * p[1] - y * p[0]) / 2


def hydrogen(q: Array, p: Array) -> Array:
    return p @ p / 2 - 1 / jnp.linalg.norm(q) + 0.01 / q[0] ** 2 + 0.05 * q[0] ** 2


def oscillators(q: Array, p: Array) -> Array:
    x, y, z = q
    return jnp.array(FREQUENCIES) @ (q**2 + p**2) / 2 + x**2 * (y + z)


def rotors(q: Array, p: Array) -> Array:
    return jnp.sum(p**2 / 2 + 1 - jnp.cos(q - jnp.roll(q, 1)))


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "henon_heiles": lambda q, p: henon_heiles(q, p),
    **{
        f.__name__: f for f in (chain, lorenz63, lorenz96, double_pendulum, rotating_bar, hydrogen, oscillators, rotors)
    },
}

SMALL_FLOWS: dict[str, Callable[[Array], Any]] = {
    "Lorenz": lorenz63,
    "Rössler": lambda x: [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)],
    "Thomas": lambda x: jnp.sin(jnp.roll(x, -1)) - 0.2 * x,
    "Halvorsen": lambda x: -1.4 * x - 4 * (jnp.roll(x, -1) + jnp.roll(x, 1)) - jnp.roll(x, -1) ** 2,
    "Sprott B": lambda x: [x[1] * x[2], x[0] - x[1], 1 - x[0] * x[1]],
}


def vector_field(problem: Problem) -> Callable[[Array], Array]:
    """The right-hand side of the equations of motion, on the whole state."""
    function = FUNCTIONS[problem.name]

    def hamiltons_equations(x: Array) -> Array:
        dq, dp = jax.grad(function, argnums=(0, 1))(*jnp.split(x, 2))
        return jnp.concatenate([dp, -dq])

    return hamiltons_equations if problem.hamiltonian else function
