"""The kinds of value in a job, and how they are written as text."""

import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

_NUMBER = r"[-+]?(?:(?:0|[1-9][0-9]{0,30})(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]{1,3})?"
#: Lists that are nested more deeply are no array of anyone's, and might exhaust the stack.
_DEEPEST = 8


class Range(NamedTuple):
    """`start:stop:points`: evenly spaced values, both ends included."""

    start: float
    stop: float
    points: int


class Kind(NamedTuple):
    """What a key takes: in words, as a placeholder for the help, and as a test."""

    words: str
    placeholder: str
    fits: Callable[[Any], bool]
    #: Whether text is kept as it is, not read as numbers.
    verbatim: bool = False
    #: Whether the key holds a table of names, each with such a value.
    table: bool = False
    #: Whether its numbers are integers, however they are written.
    whole: bool = False


def parse(text: str) -> Any:
    """A number (`1e5`, `1/8`), `true` or `false`, a list (`0,0.26`, or as in JSON), a `Range`, or else the text."""
    bare = text.strip().replace("−", "-")
    if re.fullmatch(_NUMBER, bare):
        return int(bare) if bare.lstrip("+-").isdigit() else float(bare.lower().replace("d", "e"))
    if re.fullmatch(r"\$[^$]+\$", bare):  # a name in TeX, whose commas and spaces separate nothing
        return bare
    if bare.lower() in ("true", "false"):
        return bare.lower() == "true"
    if bare.startswith("[") and bare.count("[") < 1000:
        try:
            return json.loads(bare)
        except (ValueError, RecursionError):
            return text
    # Commas and spaces never both separate, so decimal commas can't pass for a longer list.
    for separator in (",", ":", "/", None):
        pieces = bare.split(separator)
        if len(pieces) < 2:
            continue
        parts = [parse(piece) for piece in pieces]
        if separator == ":":
            return Range(*parts) if len(parts) == 3 else text
        if separator == "/":
            is_fraction = len(parts) == 2 and _is_list(parts, _is_number) and parts[1] != 0
            return parts[0] / parts[1] if is_fraction else text
        return text if list in map(type, parts) else parts
    return text


def as_integers(value: Any) -> Any:
    """A value with each float in it, such as 1e3, made an integer."""
    if type(value) is list:
        return [as_integers(part) for part in value]
    return int(value) if type(value) is float else value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _is_whole(value: Any) -> bool:
    return _is_number(value) and value == int(value) and abs(value) < 2**63


def _is_list(value: Any, fits: Callable[[Any], bool]) -> bool:
    return type(value) is list and bool(value) and all(map(fits, value))


def _shape(value: Any, depth: int = 0) -> tuple[int, ...] | None:
    """The shape of a number or of rectangular lists of them, else None."""
    if type(value) is not list or not value or depth > _DEEPEST:
        return () if _is_number(value) else None
    shape, *others = {_shape(part, depth + 1) for part in value}
    return None if others or shape is None else (len(value), *shape)


def _is_array(value: Any) -> bool:
    return _shape(value) is not None


def _is_range(value: Any) -> bool:
    return isinstance(value, Range) and _is_list([*value], _is_number) and _is_whole(value.points) and value.points > 0


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip()) and "\0" not in value


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value.isidentifier()


def _is_coordinate(value: Any) -> bool:
    return _is_name(value) or _is_whole(value) or (_is_text(value) and "$" in value)


def _is_length(value: Any) -> bool:
    return _is_number(value) or value == "auto"


def _is_indices(value: Any) -> bool:
    return _is_whole(value) or _is_list(value, _is_whole)


def _is_groups(value: Any) -> bool:
    return _is_list(value, _is_indices)


NUMBER = Kind("one number", "NUMBER", _is_number)
WHOLE = Kind("a whole number", "INTEGER", _is_whole, whole=True)
SWITCH = Kind("true or false", "", lambda value: type(value) is bool)
TEXT = Kind("text", "TEXT", _is_text, verbatim=True)
PATH = Kind("a file's name", "FILE", _is_text, verbatim=True)
ARRAY = Kind("numbers separated by commas, or rows of one length", "NUMBERS", _is_array)
COORDINATE = Kind("a coordinate's name or index", "NAME", _is_coordinate, whole=True)
INDICES = Kind("indices separated by commas", "INDICES", _is_indices, whole=True)
GROUPS = Kind("groups of columns, such as [[0],[1,2]]", "GROUPS", _is_groups, whole=True)
SWITCH_OR_GROUPS = Kind(
    "true, false or groups of columns", "", lambda value: SWITCH.fits(value) or _is_groups(value), whole=True
)
BYTES = Kind("an amount such as 500MB", "SIZE", lambda value: _is_number(value) or _is_text(value), verbatim=True)
LENGTHS = Kind(
    "a length of time, auto, or two of those",
    "LENGTHS",
    lambda value: _is_length(value) or (_is_list(value, _is_length) and len(value) == 2),
)
PARAMETERS = Kind(
    "a number, numbers separated by commas, true, false or a word",
    "NAME=VALUE",
    lambda value: _is_array(value) or SWITCH.fits(value) or _is_name(value),
    table=True,
)
AXES = Kind(
    "start:stop:points or a list of numbers",
    "NAME=VALUES",
    lambda value: _is_range(value) or _is_array(value),
    table=True,
)
