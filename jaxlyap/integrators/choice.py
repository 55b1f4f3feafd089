"""Which integrator runs which system."""

import functools
from typing import Any

from ..arguments import nearest
from ..systems import Frozen, Hamiltonian, Map, Outline
from .adaptive import Adaptive, is_diffrax_solver
from .base import Integrator
from .exponential import EXPONENTIAL, Exponential
from .extrapolation import EXTRAPOLATED, Extrapolation
from .gauss import GAUSS, Gauss
from .iteration import Iteration
from .modes import Modes
from .runge_kutta import RungeKutta
from .schemes import SCHEMES
from .separability import Splitting, find_splitting
from .splitting import SplittingIntegrator
from .tableaux import TABLEAUX
from .tangent import Band, find_band

#: Every name that `integrator=` takes.
NAMES = (*SCHEMES, *GAUSS, *TABLEAUX, EXTRAPOLATED, EXPONENTIAL)
#: Beyond about this many components, the evaluations of a flow cost more than the sums of a Runge-Kutta step.
_LONGEST_EXTRAPOLATED = 32


def choose(system: Frozen, name: Any = None, modes: Modes | None = None) -> Integrator:
    """The integrator that `integrator=` names, or the default, after checking that it suits the system.

    `modes` is the form of its linear part, if it has one.
    """
    if system.kind is Map:
        if name is not None:
            raise ValueError(f"integrator is {name!r}, but a map is iterated and takes none.")
        return Iteration(field_band(system.outline()))
    if isinstance(name, Adaptive):
        return name
    if is_diffrax_solver(name):
        return Adaptive(name)
    name = _default(system) if name is None else name
    if not isinstance(name, str):
        raise TypeError(
            f"integrator is {name!r}, but it must be a name, such as 'dop853', or an instance of a Diffrax solver, "
            "such as diffrax.Tsit5()."
        )
    name = name.lower()
    if name not in NAMES:
        raise ValueError(f"There is no integrator {name!r}. {nearest(name, NAMES)}")
    if name == EXPONENTIAL:
        if not system.parts:
            raise ValueError(f"{EXPONENTIAL} integrates a linear part exactly, so it needs jl.Flow(f, linear=L).")
        return Exponential(modes or Modes())
    if name in SCHEMES:
        return _checked_splitting(system, name)
    if name == EXTRAPOLATED:
        splitting = _splitting(system)
        return Extrapolation(None if splitting else field_band(system.outline()), splitting)
    return (Gauss if name in GAUSS else RungeKutta)(name, field_band(system.outline()))


def _default(system: Frozen) -> str:
    if system.parts:
        return EXPONENTIAL
    if system.kind is not Hamiltonian:
        return "dop853"
    return "aba864" if _splitting(system) else "gauss8"


def controlled(system: Frozen) -> Integrator:
    """The default for steps that follow the error."""
    small = system.kind is Hamiltonian or system.state.size <= _LONGEST_EXTRAPOLATED
    return choose(system, EXTRAPOLATED if small else "dop853")


def candidates(system: Frozen) -> list[Integrator]:
    """The splitting schemes worth trying when only an accuracy is given; none unless H is T(p) + V(q)."""
    splitting = _splitting(system)
    if splitting is None:
        return []
    names = ("srkn14a", "srkn11b") if splitting.quadratic else ("yoshida6", "aba864")
    return [choose(system, name) for name in names]


@functools.lru_cache(256)
def field_band(outline: Outline) -> Band | None:
    """The band of the Jacobian of a system's vector field."""
    return find_band(lambda x: outline.example().right_side(x, 0.0), outline.state)


def _splitting(system: Frozen) -> Splitting | None:
    return find_splitting(system.outline()) if system.kind is Hamiltonian else None


def _checked_splitting(system: Frozen, name: str) -> Integrator:
    splitting = _splitting(system)
    if system.kind is not Hamiltonian:
        raise ValueError(f"{name} is a splitting scheme, which needs a Hamiltonian. For a flow, use dop853 or rk4.")
    if splitting is None:
        raise ValueError(
            f"{name} is a splitting scheme, but this Hamiltonian isn't written as T(p) + V(q), so the result would be "
            "wrong. Leave integrator out, or use gauss2, gauss4, gauss6 or gauss8, which are symplectic too."
        )
    if SCHEMES[name].needs_quadratic and not splitting.quadratic:
        raise ValueError(
            f"{name} needs a kinetic energy that is a quadratic polynomial in p, and this one isn't written as one. "
            "Use aba864 or yoshida6."
        )
    return SplittingIntegrator(name, splitting)
