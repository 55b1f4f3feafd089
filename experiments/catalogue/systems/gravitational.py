"""Hamiltonians of gravity: close passages, light bodies, rotating frames and SI units."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlyap as jl

from ..case import Case
from .kepler import eccentric_anomaly

G, AU, YEAR, SUN = 6.6743e-11, 1.495978707e11, 3.15576e7, 1.9885e30


def bodies(masses: list[float], g: float = 1.0) -> jl.Hamiltonian:
    """Point masses in a plane."""
    m, (i, j) = np.array(masses), np.triu_indices(len(masses), 1)

    def H(q: Array, p: Array) -> Array:
        q, p = q.reshape(-1, 2), p.reshape(-1, 2)
        return jnp.sum(p**2 / m[:, None]) / 2 - g * jnp.sum(m[i] * m[j] / jnp.linalg.norm(q[i] - q[j], axis=1))

    return jl.Hamiltonian(H)


def restricted(q: Array, p: Array) -> Array:
    """A craft between the Earth and the Moon, in the frame that turns with them."""
    (x, y), mu = q, 0.012277471
    return p @ p / 2 + y * p[0] - x * p[1] - (1 - mu) / jnp.hypot(x + mu, y) - mu / jnp.hypot(x - 1 + mu, y)


def hill(q: Array, p: Array) -> Array:
    """A moon under the Sun's tide, in the rotating frame."""
    x, y = q
    return p @ p / 2 + y * p[0] - x * p[1] - x**2 + y**2 / 2 - 1 / jnp.hypot(x, y)


def halley(t: Array, q: Array, p: Array) -> Array:
    """A comet of eccentricity 0.967 about the Sun, with Jupiter on a circle. SI units, for a unit mass."""
    radius, mass, angle = 5.2 * AU, 9.546e-4 * SUN, 2 * jnp.pi * t / (11.86 * YEAR)
    jupiter = radius * jnp.array([jnp.cos(angle), jnp.sin(angle), 0])
    tide = 1 / jnp.linalg.norm(q - jupiter) - q @ jupiter / radius**3
    return p @ p / 2 - G * SUN / jnp.linalg.norm(q) - G * mass * tide


def oblate_earth(q: Array, p: Array) -> Array:
    """A satellite on a Molniya orbit, in kilometres and seconds."""
    r = jnp.linalg.norm(q)
    return p @ p / 2 - 398600.44 / r * (1 - 1.08263e-3 * (6378.137 / r) ** 2 * (3 * (q[2] / r) ** 2 - 1) / 2)


def nucleus(q: Array, p: Array) -> Array:
    """A star on a box orbit that a compact nucleus scatters, in kiloparsecs and kilometres per second."""
    x, y = q
    return p @ p / 2 + 220**2 / 2 * jnp.log(0.2**2 + x**2 + (y / 0.8) ** 2) - 4.301e3 / jnp.sqrt(q @ q + 0.005**2)


def sitnikov(t: Array, q: Array, p: Array) -> Array:
    """A light body that oscillates along the axis of an eccentric binary."""
    radius = (1 - 0.2 * jnp.cos(eccentric_anomaly(t, 0.2))) / 2
    return p @ p / 2 - 1 / jnp.sqrt(q @ q + radius**2)


def kerr(q: Array, p: Array) -> Array:
    """A bound geodesic of a spinning black hole, in r and θ: integrable, but not T(p) + V(q)."""
    (r, theta), a, energy, momentum = q, 0.9, 0.95, 2.2
    delta, sine = r**2 - 2 * r + a**2, jnp.sin(theta)
    radial = delta * p[0] ** 2 - ((r**2 + a**2) * energy - a * momentum) ** 2 / delta
    polar = p[1] ** 2 + (momentum / sine - a * energy * sine) ** 2
    return (radial + polar) / (2 * (r**2 + (a * jnp.cos(theta)) ** 2))


def _sun_earth_moon() -> tuple[jl.Hamiltonian, list[float]]:
    """In metres, kilograms and seconds, about the centre of mass."""
    m = np.array([SUN, 5.9722e24, 7.346e22])
    q, v = np.array([[0, 0], [AU, 0], [AU + 3.844e8, 0]]), np.array([[0, 0], [0, 29772.0], [0, 29772.0 + 1023]])
    q, v = q - m @ q / m.sum(), v - m @ v / m.sum()
    return bodies(list(m), G), [*q.ravel(), *(m[:, None] * v).ravel()]


_ARENSTORF = [0.994, 0, 0, 0.994 - 2.00158510637908]
_PYTHAGOREAN = [1, 3, -2, -1, 1, -1, 0, 0, 0, 0, 0, 0]
_EIGHT = [
    0.97000436,
    -0.24308753,
    -0.97000436,
    0.24308753,
    0,
    0,
    *[0.466203685, 0.43236573] * 2,
    -0.93240737,
    -0.86473146,
]
_HALLEY = [0.586 * AU, 0, 0, 0, -51980, 16590]

CASES = [
    Case("arenstorf", "Arenstorf 1963", jl.Hamiltonian(restricted), _ARENSTORF, 20, 15, 4, share=1),
    Case("hill", "Hill 1878", jl.Hamiltonian(hill), [0.4, 0, 0, 1.42], 300, 10, 3),
    Case("pythagorean", "Szebehely and Peters 1967", bodies([3, 4, 5]), _PYTHAGOREAN, 30, 2.5, 2, share=1),
    Case("figure-eight", "Chenciner and Montgomery 2000", bodies([1, 1, 1]), _EIGHT, 1000, 30, 6),
    Case("sun-earth-moon", "Gutzwiller 1998", *_sun_earth_moon(), 20 * YEAR, YEAR, 0.1 * YEAR),
    Case(
        "halley",
        "Chirikov and Vecheslavov 1989",
        jl.Hamiltonian(halley, driven=True),
        _HALLEY,
        3000 * YEAR,
        100 * YEAR,
        80 * YEAR,
    ),
    Case("molniya", "Brouwer 1959", jl.Hamiltonian(oblate_earth), [0, -3096, -6183, 10.02, 0, 0], 8e6, 2e5, 6e4),
    Case("nucleus", "Gerhard and Binney 1985", jl.Hamiltonian(nucleus), [1, 0.3, 0, 0], 5, 0.1, 0.03),
    Case("sitnikov", "Sitnikov 1960", jl.Hamiltonian(sitnikov, driven=True), [0.5, 0], 2000, 50, 15),
    Case("kerr", "Carter 1968", jl.Hamiltonian(kerr), [15.5, np.pi / 2, 0, 1.9], 5e4, 1000, 500),
]
