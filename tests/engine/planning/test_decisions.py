"""The two tables, row by row, and the problem that they give."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.engine import Recipe, Run
from jaxlyap.engine.planning import pose, request_of
from jaxlyap.engine.planning.ensemble import gather

SPRING = jl.Hamiltonian(lambda q, p: p @ p / 2 + (q @ q) ** 2)
DAMPED = jl.Flow(lambda x: [x[1], -x[0] - x[1]])
RELAY = jl.Flow(lambda x: [x[1], -x[0] - 0.2 * x[1] + jnp.sign(x[1])])
STIFF = jl.Flow(lambda x: jnp.sin(x[::-1]), linear=np.array([-1.0, -100]))


def layers(stepper):
    return " ".join(type(layer).__name__ for layer in stepper.layers())


@pytest.mark.parametrize(
    ("system", "options", "integrator", "stepper", "fallback"),
    [
        (jl.Map(lambda x: x[::-1]), {}, "map", "Fixed", None),
        (STIFF, {"tau": 0.05}, "etdrk4", "Fixed", None),
        (DAMPED, {"dt": 0.1, "tau": 1}, "dop853", "Fixed", None),
        (DAMPED, {"dt": 0.1}, "dop853", "Fixed", "InLegs Fixed"),
        (DAMPED, {"integrator": "rk4", "tol": 1e-6, "tau": 1}, "rk4", "Fixed", None),
        (SPRING, {}, "srkn1", "Fixed", "ErrorControl"),
        (DAMPED, {}, "gbs10(tol=1e-09)", "ErrorControl", None),
        (RELAY, {}, "gbs10(tol=1e-09)", "Switching ErrorControl", None),
        (RELAY, {"dt": 0.1}, "dop853", "Switching InLegs Fixed", None),
    ],
)
def test_each_row(system, options, integrator, stepper, fallback):
    run = Run("rows", system, [1, 1], options, finest={"t": 100})
    assert run.settings["integrator"].startswith(integrator)
    assert layers(run.setup.stepper) == stepper
    assert (run.setup.fallback and layers(run.setup.fallback.stepper)) == fallback


def test_under_a_transform_steps_follow_the_error_from_the_start():
    def chosen(x0):
        setup = Run("rows", SPRING, x0, {"integrator": "srkn14a(tol=1e-9)", "dt": 0.1}).setup
        assert (layers(setup.stepper), setup.fallback) == ("ErrorControl", None)

    jax.eval_shape(chosen, np.ones(2))


def test_a_problem_is_frozen():
    ensemble = gather("frozen", DAMPED, [1, 1], {"dt": 0.1}, None)
    problem = pose(ensemble, request_of(ensemble, {}, None, sampled=False, searched=False, backward=False))
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.dt = 0.2
    assert (problem.replace(dt=0.2).dt, problem.dt) == (0.2, 0.1)


@pytest.mark.parametrize(
    ("text", "recipe"),
    [
        ("rk4", Recipe("rk4")),
        ("gbs10(tol=1e-09, max_step=0.25)", Recipe("gbs10", 1e-9, 0.25)),
        ("dop853(qr=auto)", Recipe("dop853", auto_qr=True)),
    ],
)
def test_a_recipe_is_read_and_written(text, recipe):
    assert (Recipe.parse(text), str(recipe)) == (recipe, text)
