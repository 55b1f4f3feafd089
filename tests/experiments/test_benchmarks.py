"""The benchmark's harness: that it asks every tool for the same work, and judges the answers rightly."""

import importlib
import json
import os
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

from experiments.benchmarks import __main__ as command
from experiments.benchmarks import accuracy, equations, measure, report
from experiments.benchmarks.cases import CASES, CHAIN, DECAY, HENON_HEILES, RHO, WIDTH, starts
from experiments.benchmarks.settings import SETTINGS
from experiments.benchmarks.tools import Outcome, by_hand
from experiments.benchmarks.tools.splitting import HALVES, splitting_step

linux = pytest.mark.skipif(sys.platform != "linux", reason="the benchmark pins processes to cores")
GOOD = measure.Measurement(1e5, 1.0, 1.0, 300.0, error=5e-11, largest=0.045, total=0.0, covariance_error=None)


def row(tool, **changes):
    return report.Row("A", tool, SETTINGS[tool]["A"], replace(GOOD, **changes))


@pytest.mark.parametrize(("problem", "energy"), [(HENON_HEILES, 1 / 8), (CHAIN, 40 * 0.0415)])
def test_starts_have_the_thesis_energy(problem, energy):
    for x in starts(problem, 3):
        assert equations.FUNCTIONS[problem.name](*np.split(x, 2)) == pytest.approx(energy, rel=1e-13)


def test_every_fixed_step_divides_tau():
    for settings in SETTINGS.values():
        for name, setting in settings.items():
            if setting.method not in ("taylor", "compact", "lyapynov", "rk45", "tol"):
                steps = CASES[name].tau / setting.step
                assert steps == pytest.approx(round(steps), abs=1e-9)


def test_derivatives_by_hand_are_those_of_the_hamiltonian():
    q = np.array([0.3, -0.1, 0.8, 0.05])
    left = np.roll(q, 1)
    slope, curvature = by_hand.site(np.exp(-WIDTH * q))
    x, y, xx, yy, xy = by_hand.bond(q - left, RHO * np.exp(-DECAY * (q + left)))
    below = xy[:, None] * np.roll(np.eye(4), -1, axis=1)
    np.testing.assert_allclose(slope + x + np.roll(y, -1), jax.jit(jax.grad(equations.chain))(q, q), rtol=1e-12)
    hessian = np.diag(curvature + xx + np.roll(yy, -1)) + below + below.T
    np.testing.assert_allclose(hessian, jax.jit(jax.hessian(equations.chain))(q, q), rtol=1e-12)


@pytest.mark.parametrize("scheme", HALVES)
def test_a_splitting_step_follows_the_harmonic_oscillator(scheme):
    step = splitting_step(lambda q, p: (q @ q + p @ p) / 2, scheme, 0.02, rolled=True)
    np.testing.assert_allclose(jax.jit(step)(np.array([1.0, 0.0])), [np.cos(0.02), -np.sin(0.02)], rtol=0, atol=1e-11)


def test_the_energy_error_is_the_largest_over_orbits_and_samples():
    x0 = np.array([[0, 0, 0.5, 0], [0, 0, 0.2, 0]])
    states = x0[:, None] * np.array([[1, 1.01, 1], [1, 1.1, 1]])[..., None]
    assert accuracy.energy_error(HENON_HEILES, x0, Outcome(None, lambda: states)) == pytest.approx(0.21)


def test_a_shared_ensemble_takes_as_long_as_its_slowest_share():
    common = {"megabytes": 100, "error": 0.0, "exponents": np.zeros((128, 4)), "covariance_error": None}
    parts = [common | {"seconds": [9, 2, 5]}, common | {"seconds": [7, 4, 3]}]
    result = measure.combine(parts, CASES["B"], t=1e6 / 256)
    assert (result.cost, result.compile_seconds, result.megabytes) == (4, 5, 200)


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "yes"),
        ({"cost": 2}, "no: too slow"),
        ({"error": 1e-8}, "no: error too large"),
        ({"largest": np.nan}, "no: wrong largest exponent"),
        ({"total": 0.01}, "no: wrong sum of exponents"),
        ({"covariance_error": 0.1}, "no: vectors not covariant"),
        ({"compile_seconds": 4}, "no: compiling over 3 s"),
    ],
)
def test_the_verdict_needs_speed_against_the_fastest_peer_and_a_right_answer(changes, verdict):
    rows = [row("jaxlyap", **changes), row("heyoka", cost=10), row("lyapax", cost=40)]
    ratio, _, found, _ = report.comparison("A", rows)
    assert (ratio, found) == (f"{10 / changes.get('cost', 1):g} (heyoka)", verdict)


@pytest.mark.parametrize(("tool", "name"), [("heyoka", "L1"), ("heyoka", "L256"), ("lyapax", "L1")])
def test_a_peer_finds_the_lorenz_spectrum(tool, name):
    pytest.importorskip(tool)
    case, orbits = CASES[name], min(CASES[name].orbits, 3)
    run = importlib.import_module(f"experiments.benchmarks.tools.{tool}").prepare(case, SETTINGS[tool][name], orbits)
    exponents = run(starts(case.problem, orbits), 2000.0).exponents
    np.testing.assert_allclose(exponents, [[0.9056, 0, -14.5723]] * orbits, atol=0.03)


@pytest.mark.parametrize("tool", ["heyoka", "heyoka+ginelli"])
def test_a_peers_vectors_are_covariant_and_shifted_ones_are_not(tool):
    for package in ("heyoka", "lyapynov"):
        pytest.importorskip(package)
    run = importlib.import_module("experiments.benchmarks.tools.heyoka").prepare(CASES["C"], SETTINGS[tool]["C"], 1)
    outcome = run(starts(HENON_HEILES, 1), 100.0)
    assert accuracy.covariance_error(CASES["C"], outcome.states()[0], outcome.vectors) < 1e-7
    assert accuracy.covariance_error(CASES["C"], outcome.states()[0], outcome.vectors[1:]) > 1e-3


@linux
def test_a_launched_process_is_pinned_and_the_caller_is_not():
    before = measure.cores()
    assert measure.launch(before[-1:], os.sched_getaffinity, 0).result() == {before[-1]}
    assert measure.cores() == before


@linux
def test_a_missing_peer_is_reported(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(measure, "find_spec", lambda name: None)
    assert command.main(["A", "--tools", "heyoka", "--out", str(tmp_path)]) == 0
    assert "not installed: pip install heyoka" in capsys.readouterr().out
    assert json.loads((tmp_path / "benchmarks.json").read_text())["cases"][0]["result"] is None


def test_an_unknown_case_is_refused_with_the_choices(capsys):
    with pytest.raises(SystemExit):
        command.main(["E"])
    assert "no case is named E. Choose from table" in capsys.readouterr().err
