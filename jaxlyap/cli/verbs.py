"""A verb for each analysis, with a flag for each key of its job."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from cyclopts import Group, Parameter

from .jobs.keys import Key, tables

_GROUPS = {name: Group(name.title(), sort_key=i) for i, name in enumerate(("analysis", "model", "starts", "output"))}
_MODEL = Annotated[str, Parameter(help="A name from `jaxlyap models`, or file.py:name for a function or a system.")]
#: The switches that can be on unasked, and so have a --no- form.
_NEGATABLE = ("vectors", "progress", "distributed")


def flag(name: str) -> str:
    """A key as it is written on the command line."""
    return "--" + name.replace("_", "-")


def make_verb(verb: str) -> Callable[..., int]:
    """The function behind a verb. Its signature, from which the flags and the help come, is that of the job."""

    def run(model: str, /, **values: Any) -> int:
        from .execute import execute
        from .jobs.job import make_job

        given = {name: _table(name, value) if isinstance(value, list) else value for name, value in values.items()}
        return execute(make_job(model, verb, given, flag))

    parameters = [inspect.Parameter("model", inspect.Parameter.POSITIONAL_ONLY, annotation=_MODEL)]
    for table, keys in tables(verb).items():
        parameters += [_parameter(name, key, _GROUPS[table]) for name, key in keys.items()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameter(name: str, key: Key, group: Group) -> inspect.Parameter:
    """A flag that takes text, which the job then reads, or a switch."""
    hint: Any = bool | None
    manner: dict[str, Any] = {"negative": flag(f"no_{name}") if name in _NEGATABLE else ()}
    if key.kind.placeholder:
        hint = list[str] | None if key.kind.table else str | None
        manner |= {"metavar": key.kind.placeholder, "allow_leading_hyphen": not key.kind.verbatim, "json_list": False}
    described = Parameter(name=flag(name), group=group, help=key.help, show_default=False, **manner)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[hint, described])


def _table(name: str, entries: list[str]) -> dict[str, str]:
    table = {}
    for entry in entries:
        key, equals, value = entry.partition("=")
        key = key.strip()
        if not equals:
            raise ValueError(
                f"{flag(name)} is {entry!r}, but it must be a name, = and a value, with no spaces between."
            )
        if key in table:
            raise ValueError(f"{flag(name)} gives {key} twice.")
        table[key] = value
    return table
