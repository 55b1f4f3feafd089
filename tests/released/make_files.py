"""Save a small result of every type. Run it with a release on the path.

Those of release 0.1 go to tests/io/results/format_1, and those of a later one to its folder here.
"""

import warnings
from pathlib import Path

import numpy as np
import optax

import jaxlyap as jl

HERE = Path(__file__).parent
RELEASE = jl.__version__.removesuffix(".0")


def results():
    """The files spectrum.nc and clvs.nc, of the cat map, were saved by release 0.1 too."""
    model, henon = jl.models.HenonHeiles(), jl.models.HenonMap()
    starts = np.array([[0, -0.25, 0.42081, 0], [0, 0.483, 0.27898039, 0], [0, 0, 0, 0.7]])  # chaotic, regular, escaping
    grid = jl.section_grid(model, 1 / 8, {"y": np.linspace(-0.4, 0.6, 4), "py": [-0.4, 0, 0.2]}, keep_shape=True)
    systems, points = jl.sweep(henon, a=[1.0, 1.4]), np.array([[0, 0], [0.1, 0], [0.2, 0], [9, 9]])[:, None]
    few = {"t": 1500, "dt": 0.25, "samples": 6}
    slopes = {"t": 20, "transient": 5, "members": 2, "method": "differences", "step": 0.01}

    def make(theta, key):
        return jl.Map(lambda x, rate: rate * x, params=theta["rate"]), [1.0]

    yield "spectrum_sweep", jl.spectrum(systems, points, 500, transient=100, samples=5)
    yield "clvs_ensemble", jl.clvs(henon, points[:, 0], 8, centre_correction=False)
    yield "trajectory", jl.trajectory(model, starts[:2], 5)
    yield "section", jl.section(model, starts[:2], 4, "x")
    yield "convergence", jl.convergence(henon, [0, 0], 30, transient=20, samples=6)
    yield "windowed", jl.windowed(henon, [0, 0], 100, 20)
    yield "instantaneous", jl.instantaneous(model, starts)
    yield "sali", jl.sali(model, starts, **few)
    yield "gali", jl.gali(model, starts, **few)
    yield "megno", jl.megno(model, starts[0], **few)
    yield "fli", jl.fli(model, starts[1], **few)
    yield "chaos_map", jl.chaos_map(model, grid, 1500, dt=0.25)
    yield "sensitivity", jl.sensitivity(make, {"rate": 0.5}, **slopes)
    yield "fit", jl.fit(make, {"rate": 0.5}, lambda exponents: exponents[0], optax.sgd(0.01), 2, **slopes)
    if RELEASE == "0.1":
        return
    yield "ftle", jl.ftle(henon, points[:, 0], 5)
    yield "mean", jl.spectrum(systems, points, 500, transient=100, samples=5).mean()
    yield "periodic_orbit", jl.periodic_orbit(henon, [[0.6, 0.2], [1.0, -0.1]], 2)
    yield "spectrum_delay", jl.spectrum(jl.models.MackeyGlass(), [0.9], 100, k=2, samples=3)


if __name__ == "__main__":
    folder = HERE.parent / "io" / "results" / "format_1" if RELEASE == "0.1" else HERE / RELEASE
    warnings.simplefilter("ignore", jl.LyapunovWarning)
    for name, result in results():
        result.save(folder / f"{name}.nc")
