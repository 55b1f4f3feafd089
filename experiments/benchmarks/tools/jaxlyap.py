"""jaxlyap, through its public calls."""

import numpy as np

import jaxlyap as jl

from ..cases import Case
from ..equations import FUNCTIONS
from ..settings import Setting
from . import Outcome, Run


def prepare(case: Case, setting: Setting, orbits: int) -> Run:
    system = (jl.Hamiltonian if case.problem.hamiltonian else jl.Flow)(FUNCTIONS[case.problem.name])
    steps = {"tol": setting.step} if setting.method == "tol" else {"integrator": setting.method, "dt": setting.step}
    options = {**steps, "tau": case.tau, "k": case.k, "progress": False}

    def spectrum(x0: np.ndarray, t: float) -> Outcome:
        result = jl.spectrum(system, x0[0] if orbits == 1 else x0, t, **options)
        return Outcome(
            np.asarray(result.exponents).reshape(orbits, -1),
            lambda: np.asarray(result.state).reshape(orbits, 1, -1),
            energy_error=float(np.asarray(result.energy_error).max()) if case.problem.hamiltonian else 0.0,
        )

    def clvs(x0: np.ndarray, t: float) -> Outcome:
        result = jl.clvs(system, x0[0], t, transient=t / 10, **options)
        vectors = np.asarray(result.vectors)
        return Outcome(np.asarray(result.exponents)[None], lambda: np.asarray(result.states)[None], vectors)

    return clvs if case.clvs else spectrum
