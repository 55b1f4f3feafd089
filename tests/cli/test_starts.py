"""The system, starts and keywords that a line or a job stands for. No orbit is run."""

import inspect
from pathlib import Path

import numpy as np
import pytest

from jaxlyap.cli.execute import ANALYSES
from jaxlyap.models import MODELS


def energy(states, coupling=1):
    x, y, px, py = np.moveaxis(states, -1, 0)
    return (px**2 + py**2 + x**2 + y**2) / 2 + coupling * (x**2 * y - y**3 / 3)


def test_flags_become_keywords(call):
    flags = "--t 1d3 --dt -1/40 --transient auto,5 --no-vectors --retroactive --memory 1GB --k 1e0 --key 3"
    _, x0, keywords = call(f"clvs henon-heiles --x0=-1,.5,0,2e-1 {flags} --basis [[1],[0],[0],[0]]")
    assert x0.tolist() == [-1, 0.5, 0, 0.2] and type(keywords["k"]) is int
    assert keywords == {
        "t": 1000,
        "dt": -0.025,
        "transient": ["auto", 5],
        "vectors": False,
        "retroactive": True,
        "memory": "1GB",
        "k": 1,
        "key": 3,
        "basis": [[1], [0], [0], [0]],
    }


@pytest.mark.parametrize("name", MODELS)
def test_a_model_needs_no_flags(call, name):
    for verb in ("trajectory", "clvs", "windowed", "section", "chaos-map"):
        system, x0, keywords = call(f"{verb} {name}")
        inspect.signature(ANALYSES[verb]).bind(system, x0, **keywords)
        assert x0.ndim == 1 + (verb == "chaos-map") * min(2, x0.shape[-1]) and np.isfinite(x0).all(-1).any()


def test_the_first_axis_of_a_grid_is_horizontal(call):
    x0 = call("sali lorenz63 --x0 1,2,3 --grid z=0:1:3 --grid 0=7,8")[1]
    assert x0.tolist() == [[[x, 2, z] for z in (0, 0.5, 1)] for x in (7, 8)]


@pytest.mark.slow
def test_a_grid_at_one_energy(call):
    grid = "henon-heiles --energy 1/8 --grid y=-0.2,0.1,0.9 --grid py=0,0.3"
    x0 = call(f"chaos-map {grid}")[1]
    assert np.isnan(x0).any(-1).tolist() == [[False, False, True]] * 2
    np.testing.assert_allclose(energy(x0[:, :2]), 1 / 8, 1e-12)
    assert (x0[:, :2, 2] > 0).all()
    falling = call(f"section {grid} --direction -1")[1]
    np.testing.assert_allclose(falling, x0[:, :2].reshape(4, 4) * [1, 1, -1, 1], 1e-12)


def test_solve_for_names_the_component(call):
    x0 = call("spectrum henon-heiles --x0 0,0,0.3,0 --energy 0.125 --solve-for py")[1]
    np.testing.assert_allclose(x0, [0, 0, 0.3, 0.4], atol=1e-12)


def test_every_start_goes_with_every_system_at_its_own_energy(call):
    system, x0, _ = call("spectrum henon-heiles --sweep coupling=0,1 --x0 [[0,0.1,0,0],[0,0.3,0,0]] --energy 0.1")
    assert system.shape == (2,) and x0[..., 1].tolist() == [[0.1, 0.1], [0.3, 0.3]]
    np.testing.assert_allclose(energy(x0, np.array([0, 1])), 0.1, 1e-12)


def test_a_file_of_starts_is_put_in_the_models_order(call):
    Path("starts.csv").write_text("x,px,y,py\n1,2,3,4\n")
    assert call("spectrum henon-heiles --states starts.csv")[1].tolist() == [[1, 3, 2, 4]]
    Path("comma.txt").write_text("1,250\t2,500\n")
    assert call("spectrum henon-map --states comma.txt --decimal ,")[1].tolist() == [[1.25, 2.5]]


def test_thermal_starts_follow_the_key(call):
    lines = (f"spectrum pbd --sequence ATGC --temperature 300 --count 3 --key {key}" for key in (0, 0, 1))
    first, again, other = (call(line)[1] for line in lines)
    assert first.shape == (3, 8) and (first == again).all() and (first != other).any()


def test_a_chain_takes_a_total_energy(call):
    system, x0, _ = call("spectrum fput --param n=5 --energy 2")
    assert float(system.energy(x0)) == pytest.approx(2)


def test_sequences_from_a_file(call, command):
    Path("s.fasta").write_text(">one\nAATT\n>two\nGGCC\n")
    assert call("spectrum pbd --sequence s.fasta")[0].parameters()["D"].tolist() == [[0.05] * 4, [0.075] * 4]
    assert call("spectrum pbd --sequence s.fasta --record two")[0].D.tolist() == [0.075] * 4
    assert "Did you mean 'two'?" in command.mistake("spectrum pbd --sequence s.fasta --record twoo")
    Path("s.fasta").write_text(">one\nAATT\n>two\nGGCCA\n")
    assert "Pick one with --record" in command.mistake("spectrum pbd --sequence s.fasta")


def test_coordinates_in_tex(call):
    Path("tex.py").write_text(
        "import jaxlyap as jl\n"
        r"s = jl.Hamiltonian(lambda q, p: (p @ p + q @ q) / 2, coordinates=[r'$\theta$', r'$p_{\theta, 1}$'])"
    )
    for angle, momentum in (("theta", "p_theta1"), (r"$\theta$", r"$p_{\theta, 1}$")):
        starts = call(f"sali tex.py:s --x0 0,0 --grid '{angle}=0,3' --energy 12.5 --solve-for '{momentum}'")[1]
        np.testing.assert_allclose(starts, [[0, 5], [3, 4]])


def test_a_file_holds_a_delays_constant_or_whole_histories(call):
    whole = MODELS["mackey-glass"]().states([[0.5], [1.2]])
    for table in whole, whole[:, :1]:
        np.savetxt("histories.txt", table)
        np.testing.assert_array_equal(call("spectrum mackey-glass --states histories.txt")[1], whole)
