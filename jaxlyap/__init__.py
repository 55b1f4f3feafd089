"""Lyapunov spectra, covariant Lyapunov vectors and chaos indicators in JAX."""

import importlib
import os as _os
import sys as _sys
from typing import Any


def _only_helps() -> bool:
    """Whether this process is the command, and is asked for its help or its version. That needs no JAX."""
    program, *arguments = getattr(_sys, "argv", None) or [""]
    if program == "-m":  # Python is still looking for the module, whose name comes just before the arguments
        program = _sys.orig_argv[-1 - len(arguments)].removeprefix("-m")
    is_command = _os.path.basename(program).removesuffix(".exe") == "jaxlyap"
    return is_command and (not arguments or arguments[-1] in ("-h", "--help", "--version"))


if not _only_helps():
    from . import precision as _precision  # noqa: F401

    # isort: split
    from . import lattice, models
    from .analysis import (
        ChaosMap,
        CLVs,
        Convergence,
        Fit,
        Fli,
        Ftle,
        Gali,
        Indicator,
        Instantaneous,
        Mean,
        Megno,
        PeriodicOrbit,
        Result,
        Sali,
        Section,
        Sensitivity,
        Spectrum,
        Trajectory,
        Windowed,
        backward_vectors,
        chaos_map,
        clvs,
        convergence,
        fit,
        fli,
        forward_vectors,
        ftle,
        gali,
        instantaneous,
        megno,
        periodic_orbit,
        sali,
        section,
        section_grid,
        sensitivity,
        spectrum,
        trajectory,
        windowed,
    )
    from .engine import Options, Status
    from .errors import LyapunovWarning
    from .integrators import Adaptive
    from .io import Snapshot, load, read_sequences, read_states
    from .linalg import principal_angles, principal_vectors, subspace_distance
    from .systems import Delay, Flow, Hamiltonian, Map, System, at_energy, parameter, stack, sweep

__version__ = "0.3.0"

__all__ = [
    "Adaptive",
    "CLVs",
    "ChaosMap",
    "Convergence",
    "Delay",
    "Fit",
    "Fli",
    "Flow",
    "Ftle",
    "Gali",
    "Hamiltonian",
    "Indicator",
    "Instantaneous",
    "LyapunovWarning",
    "Map",
    "Mean",
    "Megno",
    "Options",
    "PeriodicOrbit",
    "Result",
    "Sali",
    "Section",
    "Sensitivity",
    "Snapshot",
    "Spectrum",
    "Status",
    "System",
    "Trajectory",
    "Windowed",
    "at_energy",
    "backward_vectors",
    "chaos_map",
    "clvs",
    "convergence",
    "fit",
    "fli",
    "forward_vectors",
    "ftle",
    "gali",
    "instantaneous",
    "lattice",
    "load",
    "megno",
    "models",
    "parameter",
    "periodic_orbit",
    "principal_angles",
    "principal_vectors",
    "read_sequences",
    "read_states",
    "sali",
    "section",
    "section_grid",
    "sensitivity",
    "spectrum",
    "stack",
    "subspace_distance",
    "sweep",
    "trajectory",
    "windowed",
]


def __getattr__(name: str) -> Any:
    """`jl.plot` is imported when it is first used, since Matplotlib is slow to load."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
