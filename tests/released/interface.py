"""The public interface of the jaxlyap that is imported, as plain data.

The interface.json in each release's folder is what this script prints with that release on the path.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import os
import re
from unittest import mock

import jaxlyap as jl
from jaxlyap.cli import main

MODULES = ("jaxlyap", "jaxlyap.models", "jaxlyap.plot", "jaxlyap.lattice", "jaxlyap.engine", "jaxlyap.io")
_MARKS = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
#: Special methods that users call through syntax.
_SPECIAL = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "_repr_html_")


def signature(function):
    """The parameters as they are written, without annotations: `["x", "/", "t=0", "*", "k=None", "**options"]`."""
    parameters, written = list(inspect.signature(function).parameters.values()), []
    for p in parameters:
        if p.kind is p.KEYWORD_ONLY and not any(text.startswith("*") for text in written):
            written.append("*")
        default = "" if p.default is p.empty else "=" + re.sub(r" at 0x\w+", "", repr(p.default))
        written.append(_MARKS.get(p.kind, "") + p.name + default)
    if only := sum(p.kind is p.POSITIONAL_ONLY for p in parameters):
        written.insert(only, "/")
    return written


def _members(kind):
    """A class's constructor and methods with their signatures, and its fields and properties with None."""
    if issubclass(kind, enum.Enum):
        found = {f"{member.name}={member.value}": None for member in kind}
    elif issubclass(kind, dict):
        return {name + " (required)" * (name in kind.__required_keys__): None for name in kind.__annotations__}
    elif issubclass(kind, Warning):
        return {f"is a {base.__name__}": None for base in kind.__mro__}
    else:
        found = {"()": signature(kind.__new__ if issubclass(kind, tuple) else kind.__init__)[1:]}
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxlyap")]
    found |= {f"is a {base.__name__}": None for base in ours[1:] if base.__name__ in jl.__all__}
    if dataclasses.is_dataclass(kind):
        found |= {field.name: None for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    for name in sorted({name for base in ours for name in vars(base)}):
        if not name.startswith("_") or name in _SPECIAL:
            member = getattr(kind, name, None)
            found[name] = signature(member) if inspect.isroutine(member) else None
    return found


def names():
    """Each public name, with its signature if it has one. A class's members follow it, after a colon."""
    items = {"jaxlyap.analysis.result.finish": importlib.import_module("jaxlyap.analysis.result").finish}
    for module in map(importlib.import_module, MODULES):
        own = [name for name, item in vars(module).items() if getattr(item, "__module__", "") == module.__name__]
        public = [name for name in getattr(module, "__all__", own) if not name.startswith("_")]
        items |= {f"{module.__name__}.{name}": getattr(module, name) for name in public}
    found = {}
    for name, item in items.items():
        found[name] = signature(item) if callable(item) and not inspect.isclass(item) else None
        if inspect.isclass(item):
            found |= {f"{name}: {member}": value for member, value in _members(item).items()}
    return found | {f"jaxlyap.models.MODELS: {name}": None for name in jl.models.MODELS}


def _help(*words):
    """The first column of the help's tables."""
    with contextlib.redirect_stdout(io.StringIO()) as text, mock.patch.dict(os.environ, COLUMNS="400"):
        assert main([*words, "--help"]) == 0
    return re.findall(r"^│ (?:\*  |   )?(\S.*?)(?:  |$)", text.getvalue(), re.MULTILINE)


def command():
    """The flags of each verb, and under "" those of the command itself."""
    verbs = [cell.split()[0] for cell in _help() if not cell.startswith("-")]
    flags = r"(?<![\w-])--[a-z][\w-]*"
    return {verb: re.findall(flags, " ".join(_help(*verb.split()))) for verb in ("", *verbs)}


if __name__ == "__main__":
    tables = {"names": names(), "command": command()}
    rows = {title: [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in table.items()] for title, table in tables.items()}
    print("{\n" + ",\n".join(f' "{title}": {{\n' + ",\n".join(lines) + "\n }" for title, lines in rows.items()) + "\n}")
