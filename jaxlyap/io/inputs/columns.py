"""What the lines above a table say about the order of a state's components."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...arguments import listed, plain_name
from ...errors import warn
from ..text import PathLike, Unreadable, file_error, quoted

#: Words that are as short as names.
_PROSE = re.compile("and|are|at|but|by|for|in|is|its|my|no|not|of|on|or|per|run|the|to|via|vs|was", re.IGNORECASE)
#: What may stand before a list of the columns, and after it.
_INTRODUCTION = re.compile(
    r"(?:^\W*|[:=]|\b(?:col(?:umn)?s?|conditions?|coordinates|fields|format|ics?|order|starts?|states?|variables)"
    r"(?: are| is)?)[\s(\[{\"']*$",
    re.IGNORECASE,
)
_CLOSE = re.compile(r"[\s,;|\"'.]*(?:[)\]}].*)?")
_ANOTHER_TABLE = re.compile(r"\b(?:not|was|were|old|original\w*|converted|instead)\b", re.IGNORECASE)
#: A column's number, as in `1:x` and `(1) x`; and a unit or an argument, as in `x [m]` and `x(0)`.
_ASIDE = re.compile(r"(?<![^\s,;#%])(?:\d+[:.)]|[(\[]\d+[)\]])(?=\s*[^\W\d])|(?<=[\w$])\s?[(\[][^,;()\[\]]{1,12}[)\]]")
#: What joins the names in `x-px-y-py`, `x:px` and `x/px`.
_JOINT = re.compile(r"(?<=\w)[-:/](?=[^\W\d])")
_ONE_COLUMN = re.compile(r"\W*(?:col(?:umn)?\.?\s*)?(\d{1,6})[\s:.)=-]+([^\W\d]\w*)", re.IGNORECASE)
_TOKEN = re.compile(r'[^\s,;|"()\[\]:=]+(?:\s*=)?|[()\[\]:=]')
_NAME = re.compile(r"['{]*([$\\]*[^\W\d][\w$\\{}.'/]*?)[.]?")
#: In a longer run of words, only its two ends are looked at.
_MOST_SPARE = 20


class Header(NamedTuple):
    line: int
    names: list[str]
    #: False for names in the middle of a sentence, which may or may not list the columns.
    certain: bool = True
    #: What the names are those of in the file.
    axis: str = "column"


def name_coordinates(names: Sequence[str], coordinates: Sequence[str]) -> bool:
    """Whether half or more of these names are coordinates."""
    keys, wanted = _keys(names, coordinates)
    return 2 * len({*keys} & {*wanted}) >= len(keys)


def are_names(words: Sequence[str], coordinates: Sequence[str]) -> bool:
    """Whether these words are the names of columns, and not a title."""
    if not all(map(_NAME.fullmatch, words)):
        return False
    keys, wanted = _keys(words, coordinates)
    if any(_PROSE.fullmatch(key) and key not in wanted for key in keys):
        return False
    known = len({*keys} & {*wanted})
    return 2 * known >= len(keys) or max(map(len, keys)) <= 3 or bool(_paired_order(keys))


def listed_headers(lines: Sequence[tuple[int, str]], width: int, coordinates: Sequence[str]) -> Iterator[Header]:
    """The lists of components in comments and titles: `# x vx y vy`, `starts (x, px, y, py)`, `# col 1: x`."""
    numbered = [(line, match) for line, text in lines if (match := _ONE_COLUMN.match(text))]
    if [int(match[1]) for _, match in numbered] == list(range(1, width + 1)):
        yield from _lists(numbered[0][0], " ".join(match[2] for _, match in numbered), width, coordinates)
    for line, text in lines:
        yield from _lists(line, re.sub(r"(, \S+) and ", r"\1 ", text), width, coordinates)


def _lists(line: int, written: str, width: int, coordinates: Sequence[str]) -> Iterator[Header]:
    """The stretches of `width` words in a line that could name the columns."""
    forms = written, _ASIDE.sub(" ", written), _JOINT.sub(" ", written)
    for text in dict.fromkeys(form.lstrip("#%!/ \t") for form in forms):
        for run in _runs(text):
            spare = len(run) - width
            for start in range(spare + 1) if spare <= _MOST_SPARE else (0, spare):
                tokens = run[start : start + width]
                names = [token[0].strip("'.") for token in tokens]
                keys, wanted = _keys(names, coordinates)
                before, after = text[: tokens[0].start()], text[tokens[-1].end() :]
                alone = bool(_INTRODUCTION.search(before[-40:]) and _CLOSE.fullmatch(after))
                whole = sorted(keys) == sorted(wanted) or _paired_order(keys)
                if whole or (not spare and {*keys} & {*wanted} and are_names(names, coordinates)):
                    yield Header(line, names, alone and not _ANOTHER_TABLE.search(before))


def _runs(text: str) -> Iterator[list[re.Match[str]]]:
    """The stretches of words that no number, bracket or sign interrupts."""
    run: list[re.Match[str]] = []
    for token in _TOKEN.finditer(text):
        if _NAME.fullmatch(token[0]):
            run.append(token)
        else:
            yield run
            run = []
    yield run


def column_order(
    headers: Sequence[Header], others: Sequence[Header], coordinates: Sequence[str], path: PathLike
) -> list[int] | None:
    """The column of each coordinate, or None if nothing names them. What contradicts the coordinates is refused.

    `headers` are rows of the table. `others`, from comments and titles, count unless such a row names every coordinate.
    """
    for header in headers:
        if order := _matched(header.names, coordinates):
            return order
    named = [(header, order) for header in others if header.certain and (order := _matched(header.names, coordinates))]
    for header, order in named:
        if order != named[0][1]:
            cause = f"this line and line {named[0][0].line} give the columns in two orders. Remove the wrong one."
            raise Unreadable(header.line, cause)
    if named:
        return named[0][1]
    for header in {(h.line, *h.names): h for h in (*headers, *others)}.values():
        _check_order(header, coordinates, path)
    return None


def _matched(names: list[str], coordinates: Sequence[str]) -> list[int] | None:
    keys, wanted = _keys(names, coordinates)
    column = {key: i for i, key in enumerate(keys)}
    return [column[key] for key in wanted] if sorted(keys) == sorted(wanted) else None


def _check_order(header: Header, coordinates: Sequence[str], path: PathLike) -> None:
    """Refuse names that show the columns to be in another order than the state."""
    line, names, certain, axis = header
    keys, wanted = _keys(names, coordinates)
    place = {key: i for i, key in enumerate(wanted)}
    remedy = "" if certain else " If this line doesn't list the columns, put a row of their names above the numbers."
    for column, key in enumerate(keys):
        if place.get(key, column) != column:
            cause = f"{names[column]} is {axis} {column + 1}, but the state is ({listed(coordinates)})."
            raise Unreadable(line, f"{cause} Give the {axis}s those names, or that order.{remedy}")
    order, columns = _paired_order(keys), quoted(", ".join(names))
    if not order or order == sorted(order):
        return
    cause = f"the columns are {columns}, but a Hamiltonian's state has all the positions first, and then their momenta."
    if _paired_order(keys, velocities=False) or _paired_order(wanted, velocities=False):
        advice = f" Reorder the columns, or name the order that you want with coordinates=.{remedy}"
        raise Unreadable(line, cause + advice)
    if not wanted:  # a flow may well be written in this order
        warn(f"{file_error(path, line, cause)} They are read as they stand. Name the state's order with coordinates=.")


def _keys(names: Sequence[str], coordinates: Sequence[str]) -> tuple[list[str], list[str]]:
    """Both lists in a form that is the same for `px`, `$P_x$`, `p_x (kg m/s)` and the initial value `px0`."""
    keys, wanted = (
        [plain_name(re.sub(r"(?<=\S)(?:\s+[(\[].*|\[\D.*)", "", name)).casefold() for name in side]
        for side in (names, coordinates)
    )
    if len({*wanted}) < len(wanted):  # they differ only in case or punctuation
        return list(names), list(coordinates)
    if wanted and not {*keys} & {*wanted} and all(key.endswith("0") for key in keys):
        keys = [key[:-1] for key in keys]
    return _undecorated(names, keys, wanted), wanted


def _undecorated(names: Sequence[str], keys: list[str], wanted: list[str]) -> list[str]:
    """The keys, with `x` for the first name such as `x/m` or `init_x`, if half of the coordinates are found so."""
    left, found = {*wanted} - {*keys}, list(keys)
    if not left:
        return keys
    for i, name in enumerate(names):
        words = [plain_name(word).casefold() for word in re.findall(r"[^\W_]+", name)[:8]]
        parts = {"".join(words[start : start + size]) for start in range(len(words)) for size in (1, 2)} & left
        if parts and keys[i] not in wanted:
            found[i] = max(sorted(parts), key=len)
            left.remove(found[i])
    return found if 2 * len(left) <= len(wanted) else keys


def _paired_order(keys: list[str], velocities: bool = True) -> list[int] | None:
    """If the names pair up, as x and px or q1 and v1 do: the positions' columns, and then their partners'."""
    column, pairs = {key: i for i, key in enumerate(keys)}, []
    for i, key in enumerate(keys):
        partners = ["p" + key.removeprefix("q")]
        if velocities:
            partners += [f"v{key}", f"{key}dot", f"dot{key}", f"d{key}", f"d{key}dt", "v" + key.lstrip("qx")]
        pairs += [(i, column[name]) for name in partners if name in column][:1]
    order = [q for q, _ in pairs] + [p for _, p in pairs]
    return order if sorted(order) == list(range(len(keys))) else None
