"""What the catalogue knows of a system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jaxlyap as jl


@dataclass(frozen=True)
class Jumps:
    """A field that jumps, written again in smooth pieces for SciPy's events. jaxlyap never sees it.

    Attributes:
        piece: `piece(t, x, sides, middle)`, the field with the signs of the surfaces held at `sides`. `middle` is a
            time well inside the present tick.
        surfaces: `surfaces(t, x, middle)`, a list of the numbers whose zeros are the jumps in state.
        tick: the time between jumps in time, which start from 0.
    """

    piece: Callable[..., Any]
    surfaces: Callable[..., list[Any]] = lambda t, x, middle: []
    tick: float | None = None


@dataclass(frozen=True)
class Case:
    """A system, and the call `jl.spectrum(system, x0, t, transient=transient)`.

    Attributes:
        short: the time of the direct comparison with SciPy: a few turns, and too few for chaos to part two orbits.
        share: SciPy's averages take this share of `t`.
        floor: SciPy's error in a component is relative down to this share of its size.
        rests: whether the orbit ends at a fixed point.
        symplectic: whether the exponents pair though the system is not a `Hamiltonian`.
    """

    name: str
    source: str
    system: jl.System
    x0: Sequence[float]
    t: float
    transient: float
    short: float
    jumps: Jumps | None = None
    share: float = 0.1
    floor: float = 1e-3
    rests: bool = False
    symplectic: bool = False

    @property
    def pairs(self) -> bool:
        return self.symplectic or self.system.kind is jl.Hamiltonian

    @property
    def zeros(self) -> int:
        """How many exponents must vanish: one along an autonomous flow, and its partner across the energy surface."""
        if self.system.driven or self.system.kind is jl.Map or self.rests:
            return 0
        return 2 if self.pairs else 1
