"""One line of a table of numbers: its comment, its cells, and which of them are numbers."""

import contextlib
import csv
import math
import re
from collections.abc import Sequence

from ..text import Unreadable, check_decoded, quoted

#: Mathematica writes 1.5*^-3, and may mark the precision, as in 1.5`16.*^-3.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+))(?:``?[\d.]*)?(?:(?:[eEdDqQ]|\*\^)([+-]?\d{1,9}))?", re.ASCII
)
_WIDE_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-][1-3]\d\d)", re.ASCII)  # Fortran drops the E of 0.1E-100
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand
_GROUPED_BY_SPACE = re.compile(r"(?:^|\t)[+-]?\d{1,3} \d{3}\b")
#: A spreadsheet's #N/A, #DIV/0! or ####, which is a faulty cell and no comment.
_SHEET_ERROR = r"#(?:N/?[ADV]\b|[A-ZÀ-Ý¡¿/0]+[!?]|#+(?=[,;\t][-+\d#]))"
COMMENT = re.compile(rf"^\s*(?:%|```|\(\*.*\*\)\s*$)|(?:^|(?<=\s))(?:(?!{_SHEET_ERROR})#|!|//)")
MEANT_AS_NUMBER = re.compile(rf"[^\w]*\d|\*+$|{_SHEET_ERROR}|(?i:[+-]?(?:nan|inf|infinity|n/?a|null|none)$)")
EMPTY_ROW = re.compile(r'[\s,;|"]*')


class Numbers:
    """Reads the cells of one table, which must all have the same decimal mark."""

    def __init__(self, mark: str | None) -> None:
        #: The decimal mark, as given or as first seen, and whether it can't be a thousands separator.
        self.mark, self.certain = mark, mark is not None
        #: The line and the text of the number that first showed it. None if it was given, or is yet unknown.
        self.seen: tuple[int, str] | None = None
        self.scale = 0  # the power of ten by which every number is multiplied

    def read(self, line: int, column: int, cell: str, delimiter: str) -> float:
        match = match_number(cell, delimiter)
        if not match:
            raise bad_cell(line, column, cell)
        digits, exponent = match.groups()
        if "." in digits or "," in digits:
            mark = "." if "." in digits else ","
            if self.mark is None:
                self.mark, self.seen = mark, (line, cell)
            elif mark != self.mark:
                other = f"line {self.seen[0]} has {quoted(self.seen[1])}" if self.seen else f"decimal is {self.mark!r}"
                advice = "Use one decimal mark throughout, and no thousands separators."
                raise Unreadable(line, f"column {column} is {quoted(cell)}, but {other}. {advice}")
            if not self.certain:  # a comma between semicolons, or a point elsewhere, is taken at its word
                self.certain = (mark == ",") == (delimiter == ";") or not _GROUPED.fullmatch(cell)
        value = float(f"{digits.replace(',', '.')}e{int(exponent or 0) + self.scale}")
        if math.isinf(value):
            raise Unreadable(line, f"column {column} is {quoted(cell)}, which is too large for a float64.")
        return value

    def finish(self) -> None:
        if self.seen and not self.certain:
            line, cell = self.seen
            cause = f"{quoted(cell)} may have a decimal mark or a thousands separator, and no other number settles it."
            raise Unreadable(line, f"{cause} If it is a decimal mark, write {cell}0 or pass decimal={self.mark!r}.")


def split_cells(text: str, delimiter: str, keep_leading: bool = False) -> list[str]:
    """A line's cells, trimmed and unquoted, without the empty ones at its end."""
    if delimiter == " ":
        if "\t" in text and _GROUPED_BY_SPACE.search(text):
            return [cell.strip() for cell in text.strip().split("\t")]
        cells = re.findall(r'"[^"]+"(?![^ \t])|[^ \t]+', text.strip())
        cells = [cell[1:-1] if len(cell) > 2 and cell[0] == cell[-1] == '"' else cell for cell in cells]
        return [cell.strip() for cell in cells if cell.strip()]
    if delimiter == "\t" and not keep_leading:
        text = text.lstrip()
    cells = text.split(delimiter)
    if '"' in text:
        with contextlib.suppress(csv.Error):  # a stray quote stays in its cell, and is reported there
            cells = next(csv.reader([text.rstrip()], delimiter=delimiter, skipinitialspace=True, strict=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def loose_cells(text: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', text)


def mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(MEANT_AS_NUMBER.match(cell)) for cell in cells) >= len(cells)


def match_number(cell: str, delimiter: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(cell) or (_WIDE_EXPONENT.fullmatch(cell) if delimiter == " " else None)


def counts_from_zero(cells: Sequence[str]) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells))


def is_pandas_header(text: str, delimiter: str) -> bool:
    """An unnamed column of row numbers, then columns named 0, 1, ..."""
    cells = split_cells(text, delimiter, keep_leading=True)
    return len(cells) > 1 and not cells[0] and counts_from_zero(cells[1:])


def bad_cell(line: int, column: int, cell: str, advice: str = "") -> Unreadable:
    """The error for a cell that isn't a number. `advice` ends it, unless the cell itself suggests better."""
    check_decoded(cell, line)
    cause = f"is {quoted(cell)}, which is not a finite number." if cell else "is empty, but a number is expected."
    return Unreadable(line, f"column {column} {cause}{advice_on(cell) or advice}")


def advice_on(cell: str) -> str:
    """What to do about a cell that isn't a number, if the cause is a common one."""
    if cell in ("..", "...", "…", "⋮"):
        return " The table was shortened for display: save it in full, as with DataFrame.to_csv or numpy.savetxt."
    if re.fullmatch(r"\*+|\d+\*[-+.\d].*", cell):
        return " Fortran writes stars for an overflow or a repeat count: use a wide, explicit format."
    if re.fullmatch(r"[+-]?\d*\.\d+(?:[eEdD][+-]?\d+)?-\d*\.\d.*", cell):
        return " Two numbers seem to have run together: write wider columns."
    if re.fullmatch(r"[+-]?\d{1,3}(?:[.,'’\s]\d{3})+(?:[.,]\d+)?", cell):
        return " Write numbers without thousands separators."
    return " It holds a no-break space: replace those with plain ones." if "\xa0" in cell else ""
