"""The estimators try parameters that may be out of range. A bug must never be taken for that."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlyap as jl
from jaxlyap.analysis.gradients import sampler

FEW = {"members": 2, "k": 1}


def scaling(x, factor):
    return factor * x


def growing(a, key):
    return jl.Map(scaling, jnp.sum(a)), np.zeros(1)


def raising(error, beyond):
    def make(a, key):
        if a > beyond:
            raise error
        return growing(a, key)

    return make


def downhill(exponents):
    return -exponents[0]


class OwnError(ValueError):
    pass


@pytest.mark.parametrize("error", [OwnError, TypeError, IndexError, AttributeError, KeyError])
def test_any_error_of_make_at_theta_itself_is_raised_as_it_is(error):
    with pytest.raises(error, match="a bug"):
        jl.sensitivity(raising(error("a bug"), 0), 4.0, 10, **FEW)
    with pytest.raises(error, match="a bug"):
        jl.fit(raising(error("a bug"), 0), 4.0, downhill, optax.sgd(1), 2, 10, **FEW)


def test_an_odd_error_is_not_taken_for_a_make_that_cannot_be_traced():
    def make(a, key):
        if isinstance(key, jax.core.Tracer):
            raise KeyError("a bug")
        return growing(a, key)

    with pytest.raises(KeyError, match="a bug"):
        jl.sensitivity(make, 4.0, 10, **FEW)


def test_a_make_may_give_its_key_to_numpy():
    def make(a, key):
        return growing(a, key)[0], 1e-300 * np.random.default_rng(np.asarray(jax.random.key_data(key))).random(1)

    assert jl.sensitivity(make, 4.0, 10, **FEW).gradient == pytest.approx(1 / 4)


def test_only_a_value_error_of_make_means_out_of_range():
    with pytest.raises(TypeError, match="a bug"):
        jl.sensitivity(raising(TypeError("a bug"), 4), 4.0, 10, **FEW)
    with pytest.warns(jl.LyapunovWarning, match="refusal was: a is too large"):
        jl.sensitivity(raising(ValueError("a is too large"), 4), 4.0, 10, step=0.1, **FEW)


def test_a_delay_that_the_engine_refuses_is_out_of_range():
    """The outer point has a negative delay. The model's constructor doesn't check it, so the run does."""

    class Feedback(jl.Delay):
        delays: jax.Array
        points = 7

        def flow(self, x, past):
            return past[0]

    with pytest.warns(jl.LyapunovWarning, match="none may be negative"):
        jl.sensitivity(lambda delay, key: (Feedback(delay[None]), 0.0), 1.0, 5, dt=0.1, step=1, **FEW)


def test_a_bug_of_the_loss_is_raised_at_a_later_step():
    def loss(exponents):
        return -exponents[0] if exponents[0] < np.log(4.5) else np.ones(2) @ np.ones(3)

    with pytest.raises(ValueError, match="mismatch"):
        jl.fit(growing, 4.0, loss, optax.sgd(4.0), 2, 10, step=0.1, **FEW)


CALLS = {
    "differences": lambda: jl.sensitivity(growing, 4.0, 10, **FEW),
    "subspace": lambda: jl.sensitivity(growing, 4.0, 10, method="subspace", **FEW),
    "fit": lambda: jl.fit(growing, 4.0, downhill, optax.sgd(4.0), 2, 10, step=0.01, **FEW),
    "line search": lambda: jl.fit(growing, 4.0, downhill, optax.lbfgs(), 1, 10, step=0.01, **FEW),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_bug_of_the_package_away_from_theta_is_raised(name, monkeypatch):
    """NumPy's ValueError for a mismatch of shapes, once, and only beyond the points of the first differences."""
    follow, bugs = sampler.follow, [lambda: np.ones(2) @ np.ones(3)]

    def faulty(system, *arguments, **keywords):
        if bugs and np.abs(system.parameters()["params"] - 4).max() > 0.05:
            bugs.pop()()
        return follow(system, *arguments, **keywords)

    monkeypatch.setattr(sampler, "follow", faulty)
    with pytest.raises(ValueError, match="mismatch"):
        CALLS[name]()
