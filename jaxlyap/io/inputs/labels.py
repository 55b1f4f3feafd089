"""A first column that labels the rows, as pandas and R write it."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .cells import MEANT_AS_NUMBER, counts_from_zero
from .columns import are_names

_TITLES = ("", "id", "index", "label", "name", "row", "unnamed: 0")
_OF_R = re.compile(r"\[\d+,\]")
_SUMMARY = re.compile("total|sum|mean|average|std|min|max|count", re.IGNORECASE)


def is_text_label(cell: str) -> bool:
    """A row's name. That of a summary isn't one, since its row is no state."""
    named = re.match(r"\w", cell) and not MEANT_AS_NUMBER.match(cell) and not _SUMMARY.fullmatch(cell)
    return bool(named or _OF_R.fullmatch(cell))


def titles_labels(names: Sequence[str], coordinates: Sequence[str]) -> bool:
    """Whether a header gives its first column to the labels."""
    return len(names) > 1 and names[0].lower() in _TITLES and names[0] not in coordinates


def skips_labels(header: str, names: Sequence[str], row: str, coordinates: Sequence[str]) -> bool:
    """Whether a header of one name too few is laid out as R or pandas write it, or print it."""
    if header.startswith('"') and row.startswith('"'):
        return True
    label = row.split()[0]
    if not header.startswith(" ") or not (label.isdecimal() or is_text_label(label)):
        return False
    name_ends, cell_ends = ([word.end() for word in re.finditer(r"\S+", text)] for text in (header, row))
    single_spaces = header == " ".join(["", *names]) and row == " ".join(row.split())
    fits = len(coordinates) == len(names) if coordinates else "." in row
    return (single_spaces and fits) or name_ends == cell_ends[1:] or (len(names) > 1 and counts_from_zero(names))


def must_be_labels(table: NDArray[np.float64], names: Sequence[str], coordinates: Sequence[str]) -> bool:
    """Whether the numbers show that such a header leaves out the first column, and no other."""
    column = table[:, 0]
    if not are_names(names, coordinates) or not are_whole(column) or len(np.unique(column)) < len(column):
        return False
    if coordinates:
        return len(coordinates) == len(names)
    counts = len(column) > 1 and column[0] in (0, 1) and (np.diff(column) == 1).all()
    return bool(counts and len(names) > 1 and (table % 1).any())


def are_whole(column: NDArray[np.float64]) -> bool:
    return bool(((column >= 0) & (column % 1 == 0)).all())
