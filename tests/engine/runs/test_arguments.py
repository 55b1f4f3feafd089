import jax
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.engine import parse_bytes
from tests.oracles import HENON_HEILES_START as X0

HH = jl.models.HenonHeiles()


@pytest.mark.parametrize(
    ("analysis", "changes", "error", "words"),
    [
        (jl.spectrum, {"x0": [0, 0.1, 0.2]}, ValueError, r"3 components.*\(x, y, px, py\)"),
        (jl.spectrum, {"x0": [0, np.nan, 0, 0]}, ValueError, "not finite"),
        (jl.spectrum, {"x0": np.full((3, 4), np.nan)}, ValueError, "not finite in any member"),
        (jl.spectrum, {"system": lambda q, p: q @ p}, TypeError, "jl.Hamiltonian"),
        (jl.spectrum, {"system": jl.models.HenonHeiles}, TypeError, "call a model's class"),
        (jl.spectrum, {"dt": 0}, ValueError, "dt is 0"),
        (jl.spectrum, {"dt": np.nan}, ValueError, "finite"),
        (jl.spectrum, {"dt": 0.1, "tol": 1e-6}, ValueError, "not both"),
        (jl.spectrum, {"tol": 1e-18}, ValueError, "between"),
        (jl.spectrum, {"t": -1}, ValueError, "t is -1"),
        (jl.spectrum, {"t": 1e30}, ValueError, "can be counted"),
        (jl.spectrum, {"tau": 0}, ValueError, "tau is 0"),
        (jl.spectrum, {"k": 5}, ValueError, "at most 4"),
        (jl.spectrum, {"k": 0}, ValueError, "k is 0"),
        (jl.spectrum, {"key": 1.5}, TypeError, "key"),
        (jl.spectrum, {"basis": np.ones((4, 2))}, ValueError, "independent"),
        (jl.spectrum, {"basis": np.eye(3)}, ValueError, "columns"),
        (jl.spectrum, {"basis": np.eye(4)[:, :1], "k": 2}, ValueError, "only 1 columns"),
        (jl.spectrum, {"dtype": "int32"}, ValueError, "float64 or float32"),
        (jl.spectrum, {"integrater": "aba864"}, TypeError, "Did you mean 'integrator'"),
        (jl.spectrum, {"system": jl.models.HenonMap(), "x0": [0, 0], "dt": -1}, ValueError, "map"),
        (jl.trajectory, {"t": 1e13}, ValueError, "would take"),
        (jl.clvs, {"t": 1e13}, ValueError, "would take"),
        (jl.clvs, {"transient": "long"}, ValueError, "'auto'"),
        (jl.clvs, {"transient": (1, 2, 3)}, ValueError, "forward, backward"),
        (jl.clvs, {"transient": -1}, ValueError, "transient is -1"),
        (jl.clvs, {"memory": "lots"}, ValueError, "500MB"),
        (jl.clvs, {"memory": 10, "transient": 0}, ValueError, "needs"),
        (jl.clvs, {"centre_correction": [[0, 2]]}, ValueError, "neighbouring"),
        (jl.clvs, {"centre_correction": [[0, 1], [1, 2]]}, ValueError, "separate"),
        (jl.clvs, {"centre_correction": 3}, TypeError, "centre_correction"),
        (jl.clvs, {"along_flow": True, "k": 1}, ValueError, "more vectors"),
    ],
)
def test_a_bad_argument_is_named(analysis, changes, error, words):
    with pytest.raises(error, match=words):
        analysis(**{"system": HH, "x0": X0, "t": 10} | changes)


def test_settings_that_look_at_data_name_their_keyword_under_a_transform():
    with pytest.raises(ValueError, match="Set transient"):
        jax.jit(lambda x: jl.clvs(HH, x, 10))(X0)
    with pytest.raises(ValueError, match="or set dt"):
        jax.jit(lambda: jl.spectrum(jl.Hamiltonian(lambda q, p: q @ q + p @ p), [1, 0], 10, integrator="aba864"))()


@pytest.mark.parametrize(("text", "count"), [("500MB", 5e8), ("2 GiB", 2**31), ("1.5g", 1.5e9), ("1e3", 1e3), (7, 7)])
def test_amounts_of_memory(text, count):
    assert parse_bytes(text) == count
