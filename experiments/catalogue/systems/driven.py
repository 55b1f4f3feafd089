"""Flows and Hamiltonians that depend smoothly on time."""

import jax.numpy as jnp
from jax import Array

import jaxlyap as jl

from ..case import Case
from .kepler import eccentric_anomaly


def ueda(t: Array, u: Array) -> Array:
    """Chaos in Duffing's oscillator with no linear spring."""
    x, v = u
    return jnp.array([v, 7.5 * jnp.cos(t) - 0.05 * v - x**3])


def pendulum(t: Array, u: Array) -> Array:
    """Chaotic tumbling, with damping."""
    angle, spin = u
    return jnp.array([spin, 1.5 * jnp.cos(2 * t / 3) - spin / 2 - jnp.sin(angle)])


def van_der_pol(t: Array, u: Array) -> Array:
    """Chaos at the end of a cascade of period doublings."""
    x, v = u
    return jnp.array([v, 5 * jnp.cos(2.466 * t) + 5 * (1 - x**2) * v - x])


def brusselator(t: Array, u: Array) -> Array:
    """Weak chaos."""
    x, y = u
    return jnp.array([0.4 - 2.2 * x + x**2 * y + 0.05 * jnp.cos(0.81 * t), 1.2 * x - x**2 * y])


def bubble(t: Array, u: Array) -> Array:
    """Collapses of an air bubble of 10 µm in water, under sound of 290 kPa at 600 kHz. SI units."""
    r, v = u
    rest, tension, density, viscosity, c, kappa, static = 1e-5, 0.0725, 998, 1e-3, 1500, 4 / 3, 1e5 - 2330
    sound, omega = 2.9e5, 2 * jnp.pi * 6e5
    gas = (static + 2 * tension / rest) * (rest / r) ** (3 * kappa)
    pressure = gas - 2 * tension / r - 4 * viscosity * v / r - static - sound * jnp.sin(omega * t)
    change = (2 * tension / r + 4 * viscosity * v / r - 3 * kappa * gas) * v - r * sound * omega * jnp.cos(omega * t)
    force = ((1 + v / c) * pressure + change / c) / density - 1.5 * (1 - v / (3 * c)) * v**2
    return jnp.array([v, force / ((1 - v / c) * r + 4 * viscosity / (density * c))])


def laser(t: Array, u: Array) -> Array:
    """Spikes of a CO₂ laser whose loss is modulated at 100 kHz, in seconds."""
    light, gain = u
    loss = 0.1731 * (1 + 0.02 * jnp.cos(2 * jnp.pi * 1e5 * t))
    return jnp.array([(gain - loss) * light / 3.5e-9, 1.978e5 * (0.175 - gain) - light * gain])


def double_gyre(t: Array, u: Array) -> Array:
    """Chaotic advection between two swaying cells."""
    x, y = u
    sway = 0.25 * jnp.sin(jnp.pi * t / 5)
    f, slope = jnp.pi * (sway * x**2 + (1 - 2 * sway) * x), 2 * sway * x + 1 - 2 * sway
    return 0.1 * jnp.pi * jnp.array([-jnp.sin(f) * jnp.cos(jnp.pi * y), jnp.cos(f) * jnp.sin(jnp.pi * y) * slope])


def hyperion(t: Array, q: Array, p: Array) -> Array:
    """The chaotic spin of a lumpy moon on an eccentric orbit."""
    e = 0.1
    anomaly = eccentric_anomaly(t, e)
    true = jnp.arctan2(jnp.sqrt(1 - e**2) * jnp.sin(anomaly), jnp.cos(anomaly) - e)
    return p @ p / 2 - 0.89**2 / 4 * jnp.cos(2 * (q[0] - true)) / (1 - e * jnp.cos(anomaly)) ** 3


def two_waves(t: Array, q: Array, p: Array) -> Array:
    """A charge in two waves whose resonances overlap."""
    return p @ p / 2 - 0.1 * jnp.cos(q[0]) - 0.1 * jnp.cos(q[0] - t)


CASES = [
    Case("ueda", "Ueda 1979", jl.Flow(ueda, driven=True), [2.5, 0], 2000, 50, 12),
    Case("pendulum", "Baker and Gollub 1990", jl.Flow(pendulum, driven=True, wrap=[0]), [0.2, 0], 5000, 100, 20),
    Case("forced-van-der-pol", "Parlitz and Lauterborn 1987", jl.Flow(van_der_pol, driven=True), [1, 0], 2000, 50, 10),
    Case("forced-brusselator", "Tomita and Kai 1978", jl.Flow(brusselator, driven=True), [0.4, 2], 1e4, 200, 40),
    Case("bubble", "Keller and Miksis 1980", jl.Flow(bubble, driven=True), [1e-5, 0], 1e-3, 3e-5, 5e-6, share=0.3),
    Case("laser", "Arecchi et al. 1982", jl.Flow(laser, driven=True), [2000, 0.1731], 4e-3, 2e-4, 3e-5, floor=1e-20),
    Case(
        "double-gyre",
        "Shadden, Lekien and Marsden 2005",
        jl.Flow(double_gyre, driven=True),
        [1, 0.5],
        5000,
        100,
        20,
        symplectic=True,
    ),
    Case(
        "hyperion",
        "Wisdom, Peale and Mignard 1984",
        jl.Hamiltonian(hyperion, driven=True, wrap=[0]),
        [0, 2],
        3000,
        50,
        12,
    ),
    Case(
        "two-waves",
        "Escande and Doveil 1981",
        jl.Hamiltonian(two_waves, driven=True, wrap=[0]),
        [3, 0.1],
        6000,
        100,
        30,
    ),
]
