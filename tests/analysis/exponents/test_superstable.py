"""An exponent of -inf, with an OK status, in all that is made from exponents."""

import types

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxlyap as jl
from jaxlyap.analysis.exponents.attractor import entropy, kaplan_yorke
from jaxlyap.analysis.exponents.batches import Growth
from jaxlyap.analysis.exponents.error_bars import kept_bars, recorded_bars
from jaxlyap.cli.output import show
from jaxlyap.engine.member import Setup
from jaxlyap.engine.steppers import Fixed
from jaxlyap.io.results.layout import replaced

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf


@pytest.mark.parametrize("xp", [np, jnp])
def test_dimension_and_entropy(xp):
    exponents = xp.array([[0.5, -1, -INF], [0.5, 0, -INF], [0.5, -INF, -INF], [-INF] * 3, [-1e-5, -1, -INF]])
    stderr = xp.where(exponents > -INF, 1e-3, 0)
    for length in (3, 4):
        np.testing.assert_array_equal(kaplan_yorke(exponents, stderr, length, xp), [1.5, 2, 1, 0, 1])
        np.testing.assert_array_equal(entropy(exponents, stderr, length, 1000, 0, xp), [0.5, 0.5, 0.5, 0, 0])


def test_its_bar_is_zero_and_the_others_stand():
    """The first rate is 1 and -1 in turn, so the mean of twenty has a standard error of 1/√19."""
    growth = np.stack([np.arange(21.0) % 2, np.where(np.arange(21) < 7, 0, -INF)], 1)[None]
    run = types.SimpleNamespace(xp=np, dt=1, at_once=lambda f: f)
    orbit = Growth.aimed(0, Setup(None, None, 1, 0, Fixed()).start(np.zeros((1, 2)), np.eye(2)[None]), 0, 20)[1]
    for step in np.arange(1, 21)[:, None]:
        memo = [batches.closed(step, growth[0, step], np) for batches in orbit.memo]
        orbit = orbit._replace(steps=step, growth=growth[0, step], memo=memo)
    for bars in kept_bars(run, orbit, orbit.steps), recorded_bars(run, growth, np.arange(21)):
        np.testing.assert_allclose(bars.stderr, [[19**-0.5, 0]])


def crushed(result, where):
    """The result with its last exponent -inf in some orbits."""
    where = np.asarray(where)[..., None] & np.array([False, True])
    history = np.where(where[..., None, :] & (np.asarray(result.times) > 3)[:, None], -INF, result.history)
    exponents, stderr = np.where(where, -INF, result.exponents), np.where(where, 0, result.stderr)
    return replaced(result, exponents=exponents, stderr=stderr, history=history)


def legend(result):
    figure = jl.plot.overview(result, figure=Figure(dpi=40))
    figure.draw_without_rendering()
    return " ".join(label for ax in figure.axes for label in ax.get_legend_handles_labels()[1])


@pytest.mark.slow
def test_tables_and_figures(capsys):
    henon, starts = jl.models.HenonMap(), np.linspace(0, 0.1, 6).reshape(3, 2)
    one = crushed(jl.spectrum(henon, starts[0], 50), True)
    several = crushed(jl.spectrum(henon, starts, 50), [True, True, False])
    swept = crushed(jl.spectrum(jl.sweep(henon, a=[1, 1.2]), starts[:, None], 50), [[True, False]] * 3)
    assert (several.mean().exponents[1], several.mean().stderr[1]) == (-INF, INF)
    assert (swept.mean().exponents[0, 1], swept.mean().stderr[0, 1]) == (-INF, 0)
    for result in one, several, swept, several.mean(), swept.mean():
        show(result, False)
        text = capsys.readouterr().out
        assert "-inf" in text and "nan" not in text
        assert "−∞" in legend(result) and "nan" not in legend(result)


def test_a_chaos_map_doesnt_draw_it_as_forbidden():
    result = jl.chaos_map(jl.models.HenonMap(), [0, 0], 50, "exponent", parameters={"a": [0.1, 1], "b": [0.1, 0.2]})
    result = replaced(result, values=np.array([[-INF, -1], [-2, 1]]))
    assert result.plot(ax=Figure().subplots()).collections[0].get_array().tolist() == [[-2, -1], [-2, 1]]
    assert "nan" not in repr(result)
