"""The calls whose checkpoints are kept in each release's folder. Run it with a release on the path to write them."""

import contextlib
import importlib
import itertools
import warnings
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

#: An oscillator beside a weak saddle: H = (p · p + q · STIFFNESS q) / 2.
STIFFNESS = np.array([1.0, -0.01])
LINEAR_STARTS = np.array([[1.0, 0.1, 0.0, 0.0], [0.5, 0.0, 0.5, 0.02]])
WEIGHTS = np.array([[0.9, -0.8], [0.7, 0.6]])


def van_der_pol(damping=1.0):
    """So fast that the releases choose different intervals for it."""
    return jl.Flow(lambda x: 40 * jnp.array([x[1], damping * (1 - x[0] ** 2) * x[1] - x[0]]))


def pendulum(gravity=1.0):
    return jl.Hamiltonian(lambda q, p: p @ p / 2 - gravity * jnp.cos(q[0]))


def network(gain=1.1):
    return jl.Map(lambda x: jnp.tanh(gain * (WEIGHTS @ x)))


def spectra():
    """The arguments of `jl.spectrum`. No orbit is both chaotic and long, so round-off stays small."""
    henon, points = jl.models.HenonMap(), np.array([[0, 0], [0.1, 0], [9, 9]])[:, None]
    regular = [0, 0.483, 0.27898039, 0]
    return {
        "map": {"system": henon, "x0": [0, 0], "t": 20, "transient": 3},
        "sweep": {"system": jl.sweep(henon, a=[0.2, 1.0]), "x0": points, "t": 400, "transient": 10, "samples": 9},
        "fixed": {"system": jl.models.HenonHeiles(), "x0": regular, "t": 200, "transient": 10, "samples": 12},
        "flow": {"system": van_der_pol(), "x0": [2.0, 0], "t": 20, "transient": 1, "samples": 12, "k": 1},
        "hamiltonian": {"system": pendulum(), "x0": [[1.0, 0], [2.0, 0]], "t": 100, "samples": 12},
        "no_history": {"system": network(), "x0": [0.1, 0.2], "t": 200, "samples": 0},
    }


def others():
    """Calls of the other analyses, which take further keywords."""
    linear = jl.Hamiltonian(lambda q, p: (jnp.sum(p**2) + jnp.sum(STIFFNESS * q**2)) / 2)

    def call(analysis, *arguments, **keywords):
        return lambda **more: getattr(jl, analysis)(linear, LINEAR_STARTS, *arguments, dt=0.05, **keywords, **more)

    def make(rate, key):
        return jl.Map(lambda x, rate: rate * x, params=rate), [1.0]

    calls = {
        "trajectory": call("trajectory", 20),
        "clvs": call("clvs", 4, transient=3),
        "convergence": call("convergence", 6, transient=2, samples=3),
        "backward_vectors": call("backward_vectors", 5),
        "section": call("section", 3),
        "windowed": call("windowed", 20, 5),
        "sali": call("sali", 20, samples=5),
        "sensitivity": lambda **more: jl.sensitivity(make, 0.5, 20, transient=5, members=2, window=2, **more),
    }
    if jl.__version__ != "0.1.0":
        calls["recomputed"] = call("clvs", 60, transient=3, save_every=30, memory=12_000)
        calls["ftle"] = call("ftle", 20, backward=True)
        calls["periodic_orbit"] = lambda **more: jl.periodic_orbit(jl.models.HenonMap(), [1.0, -0.1], 2, **more)
    return calls


def write(call, path, share):
    """Leave the checkpoint of a call that was killed after this share of its saves. The release's insides are used."""
    first = jl.__version__ == "0.1.0"
    modules = ("host", "checkpoint") if first else ("hardware.chunks", "storage.checkpoint")
    driver, storage = (importlib.import_module(f"jaxlyap.engine.{name}") for name in modules)
    next_rows, save = driver._next_rows, storage.Checkpoint._save

    def short_rows(schedule, row, offset, block, budget, cut):
        return next_rows(schedule, row, offset, block, max(1, schedule.length / 8), cut=cut)

    def run(fatal):
        saves = itertools.count(1)

        def save_or_die(self, current):
            save(self, current)
            if next(saves) == fatal:
                raise KeyboardInterrupt

        path.unlink(missing_ok=True)
        with (
            mock.patch.object(driver, "_next_rows", short_rows),
            mock.patch.multiple(storage.Checkpoint, _due=lambda *_: True, _save=save_or_die),
            contextlib.suppress(KeyboardInterrupt),
        ):
            call(checkpoint=path)
        return next(saves) - 1

    total = run(None)
    if share < 1:
        run(max(1, int(share * total)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.LyapunovWarning)
    folder = Path(__file__).with_name(jl.__version__.removesuffix(".0"))
    for name, arguments in spectra().items():
        for ending, share in {"finished": 1, "killed": 0.8}.items():
            write(lambda **more: jl.spectrum(**arguments, **more), folder / f"{name}-{ending}.ckpt", share)  # noqa: B023
    fixed = spectra()["fixed"]
    write(lambda **more: jl.spectrum(**fixed, **more), folder / "fixed-in_transient.ckpt", 0.1)
    write(
        lambda **more: [jl.spectrum(**fixed | {"t": t}, **more) for t in (150, 200)], folder / "fixed-twice.ckpt", 0.9
    )
    for name, call in others().items():
        write(call, folder / f"{name}.ckpt", 0.8)
