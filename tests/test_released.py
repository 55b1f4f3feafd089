"""What releases 0.1 and 0.2 offered keeps working. They wrote all that is expected here, in tests/released."""

import inspect
import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.cli import main
from tests.released import interface

FOLDER = Path(__file__).with_name("released")
RELEASES = ("0.1", "0.2")
RELEASED = {name: json.loads((FOLDER / name / "interface.json").read_text(encoding="utf-8")) for name in RELEASES}
OPTIONS = [name.split()[1] for name in RELEASED["0.2"]["names"] if name.startswith("jaxlyap.Options: ")]


def parts(signature):
    """The names that can be given by position, in order; those that can be given by keyword; and every default."""
    star = next((i for i, text in enumerate(signature) if text.startswith("*")), len(signature))
    slash = signature.index("/") if "/" in signature else 0
    defaults = {text.partition("=")[0]: text.partition("=")[2] for text in signature if text[0] not in "*/"}
    positional = [text.partition("=")[0] for text in signature[:star] if text != "/"]
    return positional, set(defaults) - set(positional[:slash]), defaults


def breaks(old, new, unlisted=()):
    """The ways in which a call that suits the old signature could fail, or mean something else, with the new."""
    if old is None or new is None:
        return ["a function became a value, or a value a function"] * (old != new)
    (places, keywords, defaults), (new_places, new_keywords, new_defaults) = parts(old), parts(new)
    stars, new_stars = ({text.count("*") for text in side if text[0] == "*" != text} for side in (old, new))
    found = [f"{name} is no keyword" for name in keywords - new_keywords]
    found += [f"{name} moved" for i, name in enumerate(places) if new_places[i : i + 1] != [name]]
    found += [f"{name} has another default" for name, d in defaults.items() if d and new_defaults.get(name) != d]
    found += [f"{name} is new and required" for name, d in new_defaults.items() if not d and name not in defaults]
    if 1 in stars and (1 not in new_stars or new_places != places):
        found.append("further arguments go elsewhere")
    if 2 in stars - new_stars and not ("**options" in old and new_keywords | set(unlisted) >= set(OPTIONS)):
        found.append("further keywords are refused")
    return found


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("x t=1 * k=2 **options", True),
        ("x=0 t=1 more=0 * other=0 k=2 **options", True),
        ("x t=1 * k=2 " + " ".join(f"{name}=None" for name in OPTIONS if name != "k"), True),
        ("x t=1 * k=2 dt=None", False),
        ("x * k=2 **options", False),
        ("y t=1 * k=2 **options", False),
        ("x more=0 t=1 * k=2 **options", False),
        ("x * t=1 k=2 **options", False),
        ("x / t=1 * k=2 **options", False),
        ("x t=2 * k=2 **options", False),
        ("x t * k=2 **options", False),
        ("x t=1 * k=2 more **options", False),
    ],
)
def test_growth_is_told_from_breakage(new, compatible):
    assert (not breaks(["x", "t=1", "*", "k=2", "**options"], new.split())) == compatible


def unlisted(name, old):
    """The common keywords that reach an analysis though its signature leaves them out: it goes on to its system."""
    function, found = getattr(jl, name.removeprefix("jaxlyap."), None), []
    for keyword in OPTIONS if "**options" in (old or ()) and function else ():
        needed = {n: None for n, p in inspect.signature(function).parameters.items() if p.default is p.empty}
        with pytest.raises((TypeError, ValueError)) as caught:
            function(**needed, **{keyword: None})
        found += [keyword] * ("has no keyword" not in str(caught.value))
    return found


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_signature_stands(release):
    now = interface.names()
    faults = {
        name: breaks(old, now[name], unlisted(name, old)) if name in now else ["gone"]
        for name, old in RELEASED[release]["names"].items()
    }
    assert {name: found for name, found in faults.items() if found} == {}
    assert not jl.Options.__required_keys__


@pytest.mark.parametrize("release", RELEASES)
def test_every_verb_and_flag_stands(release):
    now, released = interface.command(), RELEASED[release]["command"]
    assert [(verb, flag) for verb, old in released.items() for flag in old if flag not in now[verb]] == []
    assert set(released) <= set(now)


@pytest.mark.parametrize("release", RELEASES)
def test_the_example_of_adding_an_analysis(release, capsys, tmp_path):
    """The logistic map's slope is at most 4, at the ends of its interval, and an orbit comes arbitrarily near them."""
    peak = runpy.run_path(str(FOLDER / release / "adding_an_analysis.py"))["peak"]
    assert float(capsys.readouterr().out) == pytest.approx(np.log(4), abs=1e-4)
    peak(jl.Map(lambda x: 3 * x), [[0.0], [1.0]], t=5, out=tmp_path / "peak.nc")
    np.testing.assert_allclose(jl.load(tmp_path / "peak.nc").rate, [np.log(3)] * 2, rtol=1e-14)


@pytest.mark.slow
def test_a_job_file_runs(tmp_path):
    """The exponents of Lorenz 63 sum to its trace, and at rho = 28 the largest is 0.9056 (Sprott 2003)."""
    assert main(["run", str(shutil.copy(FOLDER / "0.1" / "sweep.toml", tmp_path))]) == 0
    table = np.genfromtxt(tmp_path / "sweep.csv", delimiter=",", names=True)
    assert table["rho"].tolist() == list(range(1, 201)) * 3 and (tmp_path / "sweep.png").stat().st_size
    np.testing.assert_allclose(sum(table[f"exponents_{i}"] for i in range(3)), -(10 + 1 + 8 / 3), rtol=1e-3)
    assert table["exponents_0"][table["rho"] == 28].mean() == pytest.approx(0.9056, abs=0.03)
