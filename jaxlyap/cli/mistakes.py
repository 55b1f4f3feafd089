"""Telling a user's mistake, which gets one line, from a fault of the program, which keeps its traceback."""

import inspect
import os
import re
import traceback
from collections.abc import Collection

from cyclopts import CycloptsError, UnknownOptionError, UnusedCliTokensError

from .jobs.keys import VERBS

#: The name under which a user's model file runs, so that its `if __name__ == "__main__"` block doesn't.
MODULE = "jaxlyap_user_model"
_VERBS_OF_FILES = {".toml": ("run", "a job file"), ".nc": ("show", "a saved result")}


def check_start(arguments: list[str], verbs: Collection[str]) -> None:
    """Refuse a line that starts with a file or a model in place of its verb, or gives a file to the wrong verb."""
    first, second = [*arguments, "", ""][:2]
    if first.startswith("-") or not first:
        return
    given = second if first in verbs else first
    for ending, (verb, what) in _VERBS_OF_FILES.items():
        if given.lower().endswith(ending) and first != verb and (first, verb) != ("plot", "show"):
            raise ValueError(f"{given} is {what}. Did you mean: jaxlyap {verb} {given}")
    if first not in verbs or (first == "run" and not second.startswith("-") and not os.path.exists(second)):
        from ..models import MODELS

        if given in MODELS or re.search(r"\.py(:\w*)?$", given):
            raise ValueError(f"{given} is a model, so an analysis comes first, as in: jaxlyap spectrum {given}")


def explain(error: BaseException, arguments: list[str]) -> str | None:
    """The line to print for an error that came of these arguments, or None if it isn't the user's."""
    place = _place_in_model(error)
    expected = isinstance(error, ValueError | TypeError | CycloptsError)
    if place and isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
        advice = "If that is a parameter, give it by that name with --param or --sweep, or in a job's param or sweep."
        return f"{place}: KeyError: {error.args[0]!r}. {advice}"
    if place:
        return f"{place}: " + one_line(error if expected else f"{type(error).__name__}: {error}")
    if message := _as_parameter(error, arguments):
        return one_line(message)
    if isinstance(error, UnusedCliTokensError):
        return (
            f"{' '.join(error.unused_tokens or ())!r} belongs to no flag. Join a list with commas and no spaces, as in "
            "--x0 0,0.26; repeat --param, --sweep and --grid for each name; and give a switch no value."
        )
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else one_line(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There isn't enough memory. Take fewer orbits, vectors or samples."
    return one_line(error) if expected else None


def one_line(message: object) -> str:
    return " ".join(str(message).split())


def _place_in_model(error: BaseException | None) -> str:
    """The last line of the user's model file that the error, or its cause, came through."""
    if error is None:
        return ""
    frames = traceback.walk_tb(error.__traceback__)
    places = [f"{f.f_code.co_filename}, line {line}" for f, line in frames if f.f_globals.get("__name__") == MODULE]
    return places[-1] if places else _place_in_model(error.__cause__)


def _as_parameter(error: BaseException, arguments: list[str]) -> str | None:
    """The message for a model's parameter that is written as a flag of its own, or with no flag."""
    if len(arguments) < 2 or arguments[0] not in VERBS:
        return None
    if isinstance(error, UnknownOptionError):
        word = error.token.keyword or error.token.value
    elif isinstance(error, UnusedCliTokensError) and error.unused_tokens:
        word = error.unused_tokens[0]
    else:
        return None
    name, dashed = word.partition("=")[0].lstrip("-").replace("-", "_"), word.startswith("-")
    typed = next((i for i, other in enumerate(arguments) if word in (other, other.partition("=")[0])), None)
    if typed is None or not name.isidentifier() or not (dashed or "=" in word):
        return None
    from ..models import MODELS

    following = [*arguments, "--"][typed + 1]
    value = arguments[typed].partition("=")[2] or ("VALUE" if following.startswith("--") else following)
    advice = f"--{'sweep' if value.count(':') == 2 else 'param'} {name}={value}"
    if arguments[1] not in MODELS:
        return f"{error} If {name} is a parameter of your model, write {advice}." if dashed else None
    if name in inspect.signature(MODELS[arguments[1]]).parameters:
        return f"{name} is a parameter of {arguments[1]}, not a flag. Write {advice}."
    return None
