"""Flows with kinks, and flows that jump in state or in time. None slides."""

import jax.numpy as jnp
from jax import Array

import jaxlyap as jl

from ..case import Case, Jumps


def colpitts(u: Array) -> Array:
    """A kink: chaos in a transistor oscillator, in volts, amperes and seconds."""
    collector, base, coil = u
    current = jnp.maximum(base - 0.75, 0) / 100
    charging = jnp.array([coil - 200 * current, (5 - base) / 400 - coil - current]) / 54e-9
    return jnp.append(charging, (5 - collector + base - 35 * coil) / 98.5e-6)


def gears(t: Array, u: Array) -> Array:
    """Kinks: a pair of gears that rattles across its backlash."""
    x, v = u
    contact = jnp.where(x > 1, x - 1, jnp.where(x < -1, x + 1, 0))
    return jnp.array([v, 0.1 + 0.2 * jnp.cos(t) - 0.04 * v - contact])


def threshold_network(x: Array) -> Array:
    """Kinks: three rectified neurons that fire in turn."""
    weights = jnp.array([[0, -1.5, -0.75], [-0.75, 0, -1.5], [-1.5, -0.75, 0]])
    return -x + jnp.maximum(weights @ x + 1, 0)


def friction(t: Array, u: Array) -> Array:
    """A jump that contracts: dry friction, shaken too hard to stick."""
    x, v = u
    return jnp.array([v, jnp.cos(0.8 * t) - x - 0.2 * jnp.sign(v)])


def flip_flop(u: Array) -> Array:
    """A jump that contracts: an ocean layer that convects whenever it is dense enough."""
    heat, salt = u
    mixing = jnp.where(salt - 0.8 * heat > -0.01, 1, 0)
    return jnp.array([1 - heat, 0.5 * (1 - salt)]) - mixing * u


def glass_network(x: Array) -> Array:
    """Jumps on three planes: a cycle of genes, each of which switches off the next."""
    return jnp.where(jnp.roll(x, 1) < 0.5, 1, 0) - x


def thermostat(u: Array) -> Array:
    """A jump in the damping, which makes an oscillator ergodic."""
    x, v, z = u
    return jnp.array([v, -x - 2 * jnp.sign(z) * v, v**2 - 1])


def scrolls(u: Array) -> Array:
    """A staircase: chaos on five scrolls."""
    x, y, z = u
    return jnp.array([y, z, -0.8 * (x + y + z - jnp.clip(jnp.floor(x + 0.5), -2, 2))])


def sine_flow(t: Array, u: Array) -> Array:
    """Jumps in time: chaotic mixing by two shears in turn."""
    x, y = jnp.sin(2 * jnp.pi * u)
    return jnp.where(t % 1.6 < 0.8, jnp.array([y, 0]), jnp.array([0, x]))


def buck(t: Array, u: Array) -> Array:
    """Jumps on a moving surface that itself jumps: chaos in a power converter, in volts, amperes and seconds."""
    v, i = u
    closed = 8.4 * (v - 11.3) < 3.8 + 4.4 * (t / 400e-6 % 1)
    return jnp.array([(i - v / 22) / 47e-6, (jnp.where(closed, 33, 0) - v) / 20e-3])


_FRICTION = Jumps(lambda t, u, s, _: [u[1], jnp.cos(0.8 * t) - u[0] - 0.2 * s[0]], lambda t, u, _: [u[1]])
_FLIP_FLOP = Jumps(
    lambda t, u, s, _: jnp.array([1, 0.5]) * (1 - u) - (1 + s[0]) / 2 * u, lambda t, u, _: [u[1] - 0.8 * u[0] + 0.01]
)
_GLASS = Jumps(lambda t, x, s, _: (1 - jnp.roll(s, 1)) / 2 - x, lambda t, x, _: list(x - 0.5))
_THERMOSTAT = Jumps(lambda t, u, s, _: [u[1], -u[0] - 2 * s[0] * u[1], u[1] ** 2 - 1], lambda t, u, _: [u[2]])
_SCROLLS = Jumps(
    lambda t, u, s, _: [u[1], u[2], -0.8 * (u.sum() - s.sum() / 2)],
    lambda t, u, _: [u[0] - edge for edge in (-1.5, -0.5, 0.5, 1.5)],
)
_SINE_FLOW = Jumps(lambda t, u, s, middle: sine_flow(middle, u), tick=0.8)
_BUCK = Jumps(
    lambda t, u, s, _: [(u[1] - u[0] / 22) / 47e-6, (33 * (1 + s[0]) / 2 - u[0]) / 20e-3],
    lambda t, u, middle: [3.8 + 4.4 * (t / 400e-6 - middle // 400e-6) - 8.4 * (u[0] - 11.3)],
    tick=400e-6,
)

CASES = [
    Case("colpitts", "Kennedy 1994", jl.Flow(colpitts), [2, 0.7, 0.01], 4e-3, 2e-4, 3e-5),
    Case("gears", "Kahraman and Singh 1990", jl.Flow(gears, driven=True), [0, 1], 3000, 100, 25),
    Case("threshold-network", "Morrison et al. 2016", jl.Flow(threshold_network), [0.2, 0.1, 0], 2000, 50, 20),
    Case("friction", "Den Hartog 1931", jl.Flow(friction, driven=True), [2.5, 0.5], 2000, 100, 20, _FRICTION),
    Case("flip-flop", "Welander 1982", jl.Flow(flip_flop), [0.9, 0.5], 600, 20, 6, _FLIP_FLOP),
    Case("glass-network", "Glass and Pasternack 1978", jl.Flow(glass_network), [0.9, 0.3, 0.1], 600, 20, 6, _GLASS),
    Case("thermostat", "Sprott 2018", jl.Flow(thermostat), [0, 1.5, 0.1], 2000, 20, 10, _THERMOSTAT),
    Case("scrolls", "Yalçın et al. 2002", jl.Flow(scrolls), [0.1, 0.1, 0.1], 4000, 100, 25, _SCROLLS),
    Case(
        "sine-flow",
        "Liu, Muzzio and Peskin 1994",
        jl.Flow(sine_flow, driven=True, wrap={0: 1, 1: 1}),
        [0.3, 0.4],
        1000,
        10,
        3,
        _SINE_FLOW,
        symplectic=True,
    ),
    Case("buck", "Deane and Hamill 1990", jl.Flow(buck, driven=True), [12, 0.55], 0.4, 0.0201, 2e-3, _BUCK),
]
