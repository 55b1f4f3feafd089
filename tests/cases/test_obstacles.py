"""Smooth obstacles so narrow that a step could pass over one, since its tails are flat to round-off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf

import jaxlyap as jl
from jaxlyap.engine.planning.facts.jumps import find_jumps, with_near_tails
from jaxlyap.engine.planning.facts.pilot import fly
from tests.cases.test_unseen_jumps import starts

#: Pulses of area 1.
SHAPES = {
    "gaussian": lambda u: jnp.exp(-(u**2)) / np.sqrt(np.pi),
    "power": lambda u: np.e ** -(u**2) / np.sqrt(np.pi),
    "sech": lambda u: 0.5 / jnp.cosh(jnp.clip(u, -300, 300)) ** 2,
    "tanh": lambda u: (jnp.tanh(u + 1) - jnp.tanh(u - 1)) / 4,
    "logistic": lambda u: (jax.nn.sigmoid(u + 1) - jax.nn.sigmoid(u - 1)) / 2,
    "erf": lambda u: (erf(u + 1) - erf(u - 1)) / 4,
}


def pulsed(name, width):
    """x[0] is a clock, and once in each unit of time a pulse makes up for the decay of x[1]."""

    def flow(x, width):
        return [1.0, (0.5 * SHAPES[name](jnp.sin(np.pi * (x[0] - 0.37)) / np.pi / width) / width - 0.5) * x[1]]

    return jl.Flow(flow, params=width)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "tanh"])
def test_every_pulse_is_met(name):
    """The sine adds about (π width)² to a pulse's area."""
    widths = np.array([1e-3, 1e-4, 1e-6])
    result = jl.spectrum(jl.sweep(pulsed(name, 1.0), params=widths), [0, 1.0], 100, basis=np.array([[0.0], [1]]))
    assert (np.abs(result.exponents[:, 0]) < (np.pi * widths) ** 2 + 1e-7).all()


@pytest.mark.slow
def test_wherever_an_orbit_starts_and_however_wide_the_pulses_are():
    """One pulse missed would take 0.5 / t from the exponent."""
    random = np.random.default_rng(1)
    systems = jl.sweep(pulsed("gaussian", 1.0), params=10 ** random.uniform(-6, -2.5, 200))
    starts = np.stack([random.uniform(0, 1, 200), np.ones(200)], 1)
    result = jl.spectrum(systems, starts, 200, transient=1, basis=np.array([[0.0], [1]]))
    assert np.abs(result.exponents).max() < 0.1 / 200


@pytest.mark.slow
def test_so_is_a_bump_whose_formula_ends_at_its_edge():
    """The integral of exp(-1 / (1 - u²)) from -1 to 1 is 0.443993816168."""

    def flow(x):
        square = (jnp.sin(np.pi * (x[0] - 0.37)) / np.pi / 1e-3) ** 2
        bump = jnp.where(square < 1, jnp.exp(-1 / (1 - jnp.where(square < 1, square, 0))), 0) / 0.443993816168
        return [1.0, (0.5 * bump / 1e-3 - 0.5) * x[1]]

    result = jl.spectrum(jl.Flow(flow), [0, 1.0], 20, basis=np.array([[0.0], [1]]))
    assert abs(result.exponents[0]) < (np.pi * 1e-3) ** 2


@pytest.mark.slow
def test_fixed_steps_arent_chosen_for_a_thin_wall_in_a_well():
    well = jl.Hamiltonian(lambda q, p: (p @ p + q @ q) / 2 + 2 * jnp.maximum(1 - ((q[0] - 0.3) / 1e-4) ** 2, 0) ** 2.5)
    assert jl.trajectory(well, [1.0, 0], 200).states[:, 0].min() > 0.3


@pytest.mark.parametrize("name", SHAPES)
def test_without_a_pilot_the_tails_round_the_starts_are_followed(name):
    few = starts(pulsed(name, 1e-3), [0, 1])
    assert with_near_tails(few, 100, find_jumps(few, 100)).narrow


@pytest.mark.slow
def test_a_wall_turns_a_body_back_and_the_settings_repeat_the_run():
    """With an energy of 0.5 it can't pass a barrier of height 2."""
    wall = jl.Hamiltonian(lambda q, p, w: p @ p / 2 + 2 * jnp.exp(-((2 * jnp.sin(q[0] / 2) / w) ** 2)), params=0.01)
    result = jl.trajectory(wall, [3.0, 1], 200)
    assert result.states[:, 0].min() > 0 and result.states[:, 0].max() < 2 * np.pi
    again = jl.trajectory(wall, [3.0, 1], 200, integrator=result.settings.integrator, dt=result.settings.dt)
    np.testing.assert_allclose(again.states[-1], result.states[-1], atol=1e-6)


def test_tails_that_no_step_can_cross_are_left_alone():
    """The bond goes far into the tail of its exponential, but slowly beside the steps that the spring needs."""
    morse = jl.Hamiltonian(lambda q, p: p @ p / 2 + (jnp.exp(-q[0]) - 1) ** 2 + 1e-3 * q[0] ** 2 + q[1] ** 2)
    few = starts(morse, [50, 1, 0, 0])
    jumps = fly(few, 1e-9, find_jumps(few, 100), np.inf)[1]
    assert len(jumps.tails) and jumps.followed(kinks=True)[1] == 0


def test_so_are_pulses_that_a_bound_on_the_step_resolves():
    driven = jl.Flow(lambda t, x: SHAPES["gaussian"](jnp.sin(t) / 1e-2) - x, driven=True)
    few = starts(driven, [1])
    assert [bool(fly(few, 1e-9, find_jumps(few, 100), most)[1].narrow) for most in (0.03, 1.0)] == [False, True]
