"""The README and the docs: their examples run, their links lead somewhere, and the API reference is current."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxlyap.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each fenced block's language, the name of the file that it shows if it has one, and its text."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxlyap ")]


def has_examples(page):
    return any(language == "python" or commands(text) for language, _, text in blocks(page))


def example(page):
    return pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.slow)


@pytest.mark.parametrize("page", [example(page) for page in PAGES if has_examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, name, text in blocks(page):
        if name:
            Path(name).write_text(text, encoding="utf-8")
            if language == "python":
                compile(text, name, "exec")
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh":
            for arguments in commands(text):
                assert main(arguments) == 0, arguments
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_shows_the_plain_algorithms_as_they_are():
    _, _, shown = blocks(ROOT / "docs" / "algorithms.md")[0]
    assert shown == (ROOT / "docs" / "plain.py").read_text(encoding="utf-8")


def test_the_api_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["reference"]()
    assert made == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), "Run `make api`."
