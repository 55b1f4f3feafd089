"""Signatures and help, as IPython shows them."""

import inspect

import jedi
import numpy as np
import pytest

import jaxlyap as jl

HENON = jl.models.HenonMap()


@pytest.mark.parametrize(
    ("typed", "offered", "absent"),
    [
        ("jl.spectrum(s, x, ", "transient dt k tau checkpoint", "options"),
        ("jl.sali(s, x, ", "threshold dt basis", "k"),
        ("jl.trajectory(s, x, ", "dt out", "k basis"),
        ("jl.forward_vectors(s, x, ", "k memory", "out"),
        ("jl.sensitivity(m, ", "k checkpoint", "out spread basis"),
        ("jl.instantaneous(s, ", "k dtype", "dt"),
        ("jl.Hamiltonian(H, ", "params driven wrap coordinates shape", "linear complex"),
        ("jl.Flow(f, ", "linear complex driven", "keywords"),
        ("jl.Delay(f, ", "delays points driven", "wrap linear"),
        ("jl.models.HenonMap(", "a b", "function"),
    ],
)
def test_tab_offers_the_keywords_that_mean_something(typed, offered, absent):
    found = {c.name[:-1] for c in jedi.Interpreter(typed, [{"jl": jl}]).complete() if c.name.endswith("=")}
    assert set(offered.split()) <= found and not found & set(absent.split())


def test_no_function_hides_its_keywords():
    functions = [f for name in jl.__all__ if inspect.isfunction(f := getattr(jl, name))]
    assert len(functions) > 15
    assert [f.__name__ for f in functions if "options" in inspect.signature(f).parameters] == []


def test_help_explains_every_keyword():
    keywords = [name for name, p in inspect.signature(jl.spectrum).parameters.items() if p.kind is p.KEYWORD_ONLY]
    assert set(keywords) == {"transient", "samples", *jl.Options.__annotations__}
    assert [name for name in keywords if f"\n    {name}: " not in jl.spectrum.__doc__] == []
    assert "    k: " not in jl.sali.__doc__


def test_an_unlisted_keyword_can_still_be_passed_back():
    first = jl.trajectory(HENON, [0, 0], 2)
    again = jl.trajectory(HENON, [0, 0], 2, k=first.settings.k, basis=None)
    np.testing.assert_allclose(again.states, [[0, 0], [1, 0], [-0.4, 0.3]])
    with pytest.raises(ValueError, match="sali follows 2"):
        jl.sali(HENON, [0, 0], 2, k=1)
