"""What a header's names say about the order of a state's components."""

import re
from collections.abc import Sequence

from ..text import PathLike, file_error, quoted
from .cells import loose_cells

Header = tuple[int, list[str]]


def commented_header(comments: Sequence[tuple[int, str]], width: int, coordinates: Sequence[str]) -> Header | None:
    """The last comment that lists a state's components and nothing else, as `# x y px py` and `# columns: x y` do."""
    for line, text in reversed(comments):
        names = loose_cells(text.rpartition(":")[2].lstrip("#%!/ \t"))
        keys = list(map(_key, names))
        if len(names) == width and (sorted(keys) == sorted(map(_key, coordinates)) or _conjugate_order(keys)):
            return line, names
    return None


def column_order(header: Header, coordinates: Sequence[str], path: PathLike) -> list[int] | None:
    """The column of each coordinate, or None if the header has no say. One that contradicts them is refused."""
    line, names = header
    keys, wanted = list(map(_key, names)), list(map(_key, coordinates))
    if len(set(wanted)) < len(wanted):  # they differ only in case or punctuation
        keys, wanted = names, list(coordinates)
    if sorted(keys) == sorted(wanted):
        return [keys.index(key) for key in wanted]
    for column, key in enumerate(keys):
        if key in wanted and wanted.index(key) != column:
            cause = (
                f"{names[column]} is column {column + 1}, but the state is ({', '.join(coordinates)}). "
                "Give the columns those names, or that order."
            )
            raise file_error(path, line, cause)
    if (order := _conjugate_order(keys)) and order != sorted(order):
        cause = (
            f"the columns are {quoted(', '.join(names))}, but a Hamiltonian's state has all the positions first, and "
            "then their momenta. Reorder the columns, or name the order that you want with coordinates=."
        )
        raise file_error(path, line, cause)
    return None


def _key(name: str) -> str:
    """The same for `px`, `P_x` and `p_x (kg m/s)`."""
    return re.sub(r"\s+[(\[].*|[\W_]", "", name).casefold()


def _conjugate_order(keys: list[str]) -> list[int] | None:
    """If the names pair up, as x and px or q1 and p1 do: the positions' columns, and then their momenta's."""
    column = {key: i for i, key in enumerate(keys)}
    pairs = [(i, column[p]) for i, key in enumerate(keys) if (p := "p" + key.removeprefix("q")) in column]
    order = [q for q, _ in pairs] + [p for _, p in pairs]
    return order if sorted(order) == list(range(len(keys))) else None
