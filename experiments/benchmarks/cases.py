"""The work that every tool is given: the systems' constants, their starts, and the cases with their targets."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

MASS, DEPTH, WIDTH, STIFFNESS, RHO, DECAY = 0.031, 0.05, 4.2, 0.025, 2.0, 0.35  # m, D, a, K, rho, b of AT pairs
ENERGY_PER_SITE = 0.0415  # eV, at 310 K
FREQUENCIES = (1.0, 2**0.5, 3**0.5)  # of the three oscillators
SLACK = 4  # errors scatter from orbit to orbit, and steps come in whole numbers: "about e" is up to SLACK * e


@dataclass(frozen=True)
class Problem:
    """A system, the accuracy asked of every tool, and what is known of its spectrum."""

    name: str
    size: int
    hamiltonian: bool
    error: float  # the relative energy error; for a flow, the relative error of the state after one time unit
    largest: float | None  # None if the orbits are regular, or sticky enough to differ widely
    total: float  # the sum of all exponents, which is the divergence of the vector field
    slack: float = SLACK
    start: tuple[float, ...] = ()  # if given, an ensemble is this start scaled by up to 1.001


def _from_the_field(name: str, largest: float | None, *start: float) -> Problem:
    """A Hamiltonian that jaxlyap is given with `tol` alone. No tool's error may pass that."""
    return Problem(name, len(start), hamiltonian=True, error=1e-9, largest=largest, total=0, slack=1, start=start)


HENON_HEILES = Problem("henon_heiles", 4, hamiltonian=True, error=1e-10, largest=0.044, total=0)
CHAIN = Problem("chain", 80, hamiltonian=True, error=1e-7, largest=0.43, total=0)
LORENZ63 = Problem("lorenz63", 3, hamiltonian=False, error=1e-6, largest=0.9056, total=-41 / 3)
LORENZ96 = Problem("lorenz96", 40, hamiltonian=False, error=1e-6, largest=1.7, total=-40)
PENDULUM = _from_the_field("double_pendulum", None, 2, 2, 0, 0)
BAR = _from_the_field("rotating_bar", None, 0.5, 0.1, 0.1, 0.1, 0.3, 0.2)
HYDROGEN = _from_the_field("hydrogen", None, 1, 0.3, -0.1, 0.2)
OSCILLATORS = _from_the_field("oscillators", None, 0, 0, 0, *np.sqrt(0.06 / np.array(FREQUENCIES)))
ROTORS = _from_the_field("rotors", None, 0, 1, 2, 0.5, 3, 1, 1, -1, 0.5, -0.5, 0.8, -0.8)


@dataclass(frozen=True)
class Case:
    """One row of the table. `target` is how many times faster than the fastest other tool jaxlyap should be."""

    title: str
    problem: Problem
    k: int
    tau: float
    t: float
    orbits: int = 1
    all_cores: bool = False
    clvs: bool = False  # saved every tau, with transients of t / 10 at either end, which count in the time
    target: float | None = None
    compile_limit: float | None = None


_A = Case("Hénon-Heiles, one orbit", HENON_HEILES, k=4, tau=1, t=1e5)
_B = replace(_A, title="256 orbits, all cores", orbits=256, all_cores=True, t=1e4)
_L = Case("Lorenz 63, one orbit", LORENZ63, k=3, tau=0.5, t=2e4, target=2)
_FIELD = partial(Case, tau=1, target=1, compile_limit=5)

CASES = {
    "A": replace(_A, target=8, compile_limit=3),
    "B": replace(_B, target=6),
    "C": replace(_A, title="CLVs", clvs=True, t=1e4, target=15),
    "D1": Case("DNA, one exponent", CHAIN, k=1, tau=0.1, t=1e3, target=2.5),
    "D2": Case("DNA, 80 exponents", CHAIN, k=80, tau=0.1, t=200, target=6, compile_limit=6),
    "A10": replace(_A, title="A with tau = 10", tau=10),
    "B10": replace(_B, title="B with tau = 10", tau=10),
    "L1": _L,
    "L256": replace(_L, title="Lorenz 63, 256 orbits, all cores", orbits=256, all_cores=True, t=1e3),
    "L96": Case("Lorenz 96, 40 exponents", LORENZ96, k=40, tau=0.5, t=1e3, target=2),
    "E1": _FIELD("double pendulum", PENDULUM, k=4, t=4000),
    "E64": _FIELD("64 double pendulums", PENDULUM, k=4, t=300, orbits=64),
    "G1": _FIELD("rotating bar", BAR, k=2, t=4000),
    "G64": _FIELD("64 orbits of the bar", BAR, k=2, t=300, orbits=64),
    "H1": _FIELD("hydrogen in a field", HYDROGEN, k=1, t=1000),
    "O64": _FIELD("64 of the three oscillators", OSCILLATORS, k=6, t=4000, orbits=64),
    "R64": _FIELD("64 rings of six rotors", ROTORS, k=1, t=1000, orbits=64),
    "P1": replace(_A, title="A at the thesis's step, against plain JAX", t=5e4, target=20),
    "P256": replace(_A, title="P1 for 256 orbits, one core", orbits=256, t=1e3, target=50),
}


def starts(problem: Problem, count: int) -> np.ndarray:
    """Starts, of shape (count, size). The first doesn't depend on `count`."""
    if problem.start:
        return np.outer(np.linspace(1, 1.001, count), problem.start)
    noise = np.random.default_rng(0).normal(size=(count, problem.size))
    if problem.name == "henon_heiles":  # the thesis's start and its close neighbours, all at H = 1/8
        y, py = 0.26 + 1e-3 * np.arange(count) / count, np.full(count, -0.25)
        return np.stack([0 * y, y, np.sqrt(1 / 4 - py**2 - y**2 + 2 * y**3 / 3), py], axis=1)
    if problem.name == "chain":  # at rest position, with Gaussian momenta
        p = noise[:, : problem.size // 2]
        p = p * np.sqrt(2 * MASS * ENERGY_PER_SITE / np.mean(p**2, axis=1, keepdims=True))
        return np.hstack([0 * p, p])
    if problem.name == "lorenz63":
        return np.array([-6.0, -8.0, 22.0]) + 3 * noise
    return 2.3 + 3.6 * noise  # the mean and the spread of Lorenz 96's attractor
