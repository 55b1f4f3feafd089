"""Models from papers, in their own units, written the obvious way."""

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

#: Sprott, Chaos and Time-Series Analysis (2003).
LORENZ_EXPONENTS = np.array([0.9056, 0, -14.5723])


def lorenz(x):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def gravity(masses, dimensions):
    """Point masses, in AU, years and solar masses."""
    masses, (first, second) = np.array(masses), np.triu_indices(len(masses), 1)

    def H(q, p):
        places, momenta = q.reshape(-1, dimensions), p.reshape(-1, dimensions)
        distances = jnp.linalg.norm(places[first] - places[second], axis=1)
        kinetic = jnp.sum(momenta**2, 1) @ (0.5 / masses)
        return kinetic - 4 * np.pi**2 * jnp.sum(masses[first] * masses[second] / distances)

    return jl.Hamiltonian(H)


def barycentric(masses, places, velocities):
    masses, places, velocities = map(np.array, (masses, places, velocities))
    places, velocities = (z - np.average(z, 0, masses) for z in (places, velocities))
    return np.append(places, masses[:, None] * velocities)


def circuit(z):
    """Chua's, in volts, amperes and seconds."""
    across, diode = (z[1] - z[0]) / 1800, -4.09e-4 * z[0] - 3.47e-4 * (abs(z[0] + 1) - abs(z[0] - 1)) / 2
    return [(across - diode) / 1e-8, (z[2] - across) / 1e-7, -z[1] / 0.018]


def measles(t, x):
    """A seasonal SEIR model, in years."""
    infected = 1800 * (1 + 0.28 * jnp.cos(2 * np.pi * t)) * x[0] * x[2]
    return jnp.array([0.02 - infected, infected - 35.84 * x[1], 35.84 * x[1] - 100 * x[2], 100 * x[2]]) - 0.02 * x


def sheets(count):
    """Gravitating sheets on a line, and a start."""
    (first, second), random = np.triu_indices(count, 1), np.random.default_rng(0)
    p = random.normal(0, 0.5, count)
    system = jl.Hamiltonian(lambda q, p: (p @ p) / 2 + jnp.abs(q[first] - q[second]).sum() / count)
    return system, np.append(random.uniform(-1, 1, count), p - p.mean())


def discs(side):
    """A WCA fluid of density 0.7 in a periodic square, and a start on a lattice."""
    box, (first, second) = side / np.sqrt(0.7), np.triu_indices(side**2, 1)

    def H(q, p):
        apart = q.reshape(-1, 2)[first] - q.reshape(-1, 2)[second]
        square = ((apart - box * jnp.round(apart / box)) ** 2).sum(1)
        return (p @ p) / 2 + jnp.where(square < 2 ** (1 / 3), 4 / square**6 - 4 / square**3 + 1, 0).sum()

    lattice = (np.indices((side, side)).reshape(2, -1).T + 0.5) * box / side
    return jl.Hamiltonian(H), np.append(lattice, np.random.default_rng(0).normal(size=2 * side**2))
