"""Jobs: all that the command needs for one run, from its flags or from a TOML file."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ...arguments import nearest
from ...io.text import UNDECODED, PathLike, Unreadable, file_error, open_bytes, quoted, text_blocks
from .keys import VERBS, tables
from .values import Kind, as_integers, parse

MAX_BYTES = 2**20
_TABLES = ("model", "starts", "analysis", "output")
#: Advice for a line that isn't TOML, by the first of these patterns that it holds.
_HINTS = {
    "^```": "Remove the lines of backticks around the job.",
    "\xa0": "Replace the no-break space with a plain one.",
    r"\\": "Write a Windows path with /, or in single quotes.",
    r"[=\[,]\s*[-+]?[\d.][-+\d.eE]*[:/]": 'A range or a fraction goes in quotes, as in "0:1:11" or "1/8".',
    "=": "Text goes in straight quotes, and a decimal mark is a point.",
}


@dataclasses.dataclass(frozen=True)
class Job:
    """A run, described by checked values. Each table holds only the keys that were given.

    Attributes:
        system: a built-in model's name, or `file.py:name`.
        verb: the analysis.
        folder: what relative paths start from.
    """

    system: str
    verb: str
    model: dict[str, Any]
    starts: dict[str, Any]
    analysis: dict[str, Any]
    output: dict[str, Any]
    folder: Path = Path()

    def path(self, name: str) -> Path:
        """Where a file that the job names is."""
        return self.folder / os.path.expanduser(name)


def make_job(
    system: str, verb: str, given: Mapping[str, Any], spell: Callable[[str], str] = str, folder: Path = Path()
) -> Job:
    """A job from the keys of all its tables. Text is read as on the command line; `spell` names a key in an error."""
    checked = {
        table: {name: _value(given[name], key.kind, spell(name)) for name, key in keys.items() if name in given}
        for table, keys in tables(verb).items()
    }
    for name in given.keys() & {"out", "plot", "checkpoint"}:
        checked["output"][name] = folder / os.path.expanduser(given[name])
    return Job(system, verb, **checked, folder=folder)


def _value(given: Any, kind: Kind, name: str) -> Any:
    if kind.table:
        if not isinstance(given, dict):
            raise ValueError(f"{name} is {_brief(given)}, but it must be a table, such as {name} = {{ a = 1 }}.")
        return {key: _value(value, kind._replace(table=False), f"{name} {_brief(key)}") for key, value in given.items()}
    value = parse(given) if isinstance(given, str) and not kind.verbatim else given
    if not kind.fits(value):
        raise ValueError(f"{name} is {_brief(given)}, but it must be {kind.words}.")
    return as_integers(value) if kind.whole else value


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def read_job(path: PathLike) -> Job:
    """Read a TOML file of the tables [model], [starts], [analysis] and [output]. Its paths start from its folder."""
    with open_bytes(path, MAX_BYTES) as stream:
        document = _document("".join(block for _, block in text_blocks(stream, MAX_BYTES)))
    try:
        return _job(document, Path(os.path.expanduser(path)).parent)
    except ValueError as error:
        raise file_error(path, None, str(error)) from None


def _document(text: str) -> dict[str, Any]:
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        # Bytes of an unknown code page do no harm in a comment.
        if UNDECODED.search(re.sub(r"#[^\"']*$|^\s*#.*", "", line)):
            raise Unreadable(number, f"{quoted(line)} is not UTF-8. Save the file as UTF-8.")
        if (len(line.partition("=")[0]) > 1000 and "=" in line) or re.match(r"\s*\[[^,]{1000}", line):
            raise Unreadable(number, "the key is longer than the limit of 1,000 characters.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise Unreadable(None, "the brackets are nested too deeply.") from None
    except ValueError as error:
        raise _not_toml(str(error), lines) from None


def _not_toml(complaint: str, lines: list[str]) -> Unreadable:
    """The parser's complaint, with the line that it is about and a hint."""
    place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", complaint, re.DOTALL)
    if not place:
        return Unreadable(None, f"this isn't TOML: {complaint}.")
    line = lines[int(place[2]) - 1].strip(" \t")
    found = f" in {_brief(line)}" if line else ""
    hint = next((f" {advice}" for sign, advice in _HINTS.items() if re.search(sign, line)), "")
    return Unreadable(int(place[2]), f"this isn't TOML: {place[1]}{found}.{hint}")


def _job(document: dict[str, Any], folder: Path) -> Job:
    for table, content in document.items():
        if not isinstance(content, dict):
            raise ValueError(f"{_brief(table)} must be in a table: one of {', '.join(f'[{t}]' for t in _TABLES)}.")
        if table not in _TABLES:
            raise ValueError(f"there is no table {_brief(table)}. {nearest(table, _TABLES)}")
    system, verb = _name(document, "model", "henon-heiles"), _name(document, "analysis", "spectrum")
    verb = verb.replace("_", "-")
    if verb not in VERBS:
        raise ValueError(f"there is no analysis {_brief(verb)}. {nearest(verb, VERBS)}")
    known, given = tables(verb), {}
    for table, content in document.items():
        for written, value in content.items():
            name = written.replace("-", "_")
            if name in given:
                raise ValueError(f"{name} is given twice, once with a hyphen.")
            if name not in known[table]:
                home = [other for other in _TABLES if name in known[other]]
                advice = f"It belongs in [{home[0]}]." if home else nearest(name, known[table])
                raise ValueError(f"[{table}] of a {verb} job has no key {_brief(written)}. {advice}")
            given[name] = value
    return make_job(system, verb, given, folder=folder)


def _name(document: dict[str, Any], table: str, example: str) -> str:
    """Take a table's name out of it."""
    name = document.get(table, {}).pop("name", None)
    if not isinstance(name, str) or "\0" in name:
        raise ValueError(f'[{table}] needs a name, such as name = "{example}".')
    return name
