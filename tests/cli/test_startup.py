"""The help needs no JAX, and text gets through any encoding."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxlyap as jl
from jaxlyap.cli import main

SCRIPT = "import sys\nfrom jaxlyap.cli import main\nsys.exit(main())"


def python(*arguments):
    """What a fresh interpreter prints, and the modules that it imports."""
    environment = os.environ | {"PYTHONPATH": str(Path(jl.__file__).parents[1]), "PYTHONUTF8": "1"}
    environment.pop("JAX_ENABLE_X64", None)
    line = [sys.executable, "-X", "importtime", *map(str, arguments)]
    done = subprocess.run(line, env=environment, capture_output=True, encoding="utf-8", check=True)
    return done.stdout, {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}


@pytest.mark.parametrize("line", ["--version", "--help", "", "clvs --help", "plot -h"])
def test_the_help_loads_nothing_heavy_and_is_the_same(command, monkeypatch, tmp_path, line):
    monkeypatch.setenv("COLUMNS", "100")
    (script := tmp_path / "jaxlyap").write_text(SCRIPT)
    for start in ([script], ["-m", "jaxlyap"]):
        text, modules = python(*start, *line.split())
        assert text == command(line).out
        assert "cyclopts" in modules and not modules & {"jax", "numpy"}


def test_another_programs_help_gets_the_whole_package(tmp_path):
    code = "from jaxlyap import *\nimport jax.numpy\nprint(jax.numpy.ones(1).dtype, models.HenonMap.__name__)"
    (script := tmp_path / "mine.py").write_text(code)
    assert python(script, "--help")[0] == "float64 HenonMap\n"


@pytest.mark.parametrize(("encoding", "henon"), [("cp1252", "Hénon"), ("cp437", "Hénon"), ("ascii", "Henon")])
def test_text_is_spelled_out_where_the_encoding_lacks_it(monkeypatch, encoding, henon):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), encoding))
    assert [main(line.split()) for line in ("models", "--help", "section --help")] == [0, 0, 0]
    print("λ₁ ≥ x⁴", flush=True)
    text = printed.getvalue().decode(encoding)
    assert henon in text and "?" not in text and text.split()[-3::2] == ["lambda1", "x^4"]
