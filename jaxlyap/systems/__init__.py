"""What a dynamical system is: Hamiltonians, flows and maps, and batches of them."""

from .angles import wrapped
from .at_energy import at_energy, component
from .base import System, description, parameter
from .batch import Batch, stack, sweep
from .frozen import Frozen, Outline, freeze
from .kinds import Flow, Hamiltonian, Map

__all__ = [
    "Batch",
    "Flow",
    "Frozen",
    "Hamiltonian",
    "Map",
    "Outline",
    "System",
    "at_energy",
    "component",
    "description",
    "freeze",
    "parameter",
    "stack",
    "sweep",
    "wrapped",
]
