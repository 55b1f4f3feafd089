"""A table of numbers in delimited text: its layout is found, and whatever has two readings is refused."""

import array
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..text import PathLike, check_count, check_decoded, file_error, quoted
from .cells import (
    COMMENT,
    EMPTY_ROW,
    MEANT_AS_NUMBER,
    advice_on,
    counts_from_zero,
    is_pandas_header,
    loose_cells,
    match_number,
    mostly_numbers,
    split_cells,
)
from .columns import Header, column_order, commented_header

MAX_TITLE_LINES = 100

_DELIMITERS = (";", "|", "\t", ",", " ")  # in the order tried; " " is any run of blanks
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand
_LEADING_ZERO = re.compile(r",0\d+(?:,|$)", re.MULTILINE)
_ROW_LABELS = ("", "id", "index", "row", "unnamed: 0")


class Delimited:
    """A table being read. Its first row of numbers fixes the delimiter and the width."""

    def __init__(self, path: PathLike, decimal: str | None) -> None:
        self.path = path
        self.values = array.array("d")
        self.titles: list[tuple[int, str]] = []  # the lines above the first row
        self.comments: list[tuple[int, str]] = []  # the last few of the comments there
        self.first_line, self.first_cells, self.delimiter, self.width = 0, [""], "", 0
        self.header: Header | None = None
        self.decimal, self.decimal_given = decimal, decimal is not None
        self.decimal_certain = self.decimal_given
        self.decimal_seen = (0, "")  # the first number with a decimal mark, and its line

    def add(self, first: int, block: str) -> None:
        block = block.replace("\u2212", "-")
        if not block.strip():
            return
        if not (self.width and self._add_plain(block)):
            for line, text in enumerate(block.split("\n"), first):
                if comment := COMMENT.search(text):
                    if not self.width:
                        self.comments = [*self.comments[-9:], (line, text)]
                    text = text[: comment.start()]
                if not EMPTY_ROW.fullmatch(text) and (self.width or self._begin(line, text)):
                    self._add_row(line, text)
        check_count(len(self.values), self.path)

    def finish(self, coordinates: Sequence[str]) -> NDArray[np.float64]:
        if not self.width:
            self._refuse_titles()
        states = np.frombuffer(self.values).reshape(-1, self.width)
        if self.decimal and not self.decimal_certain:
            line, cell = self.decimal_seen
            cause = (
                f"{quoted(cell)} may have a decimal mark or a thousands separator, and no other number settles it. "
                f"If it is a decimal mark, write {cell}0 or pass decimal={self.decimal!r}."
            )
            raise file_error(self.path, line, cause)
        if (header := self.header) is None:
            self._check_headless(states)
            header = commented_header(self.comments, self.width, coordinates)
        elif header[1][0].lower() in _ROW_LABELS:
            states, header = self._without_row_numbers(states, header[0]), (header[0], header[1][1:])
        order = column_order(header, coordinates, self.path) if header else None
        return states.take(order, axis=1) if order and order != sorted(order) else states

    def _add_plain(self, block: str) -> bool:
        """Read a block of nothing but well-formed rows at NumPy's speed. False leaves it to be read line by line."""
        marks = self.decimal if self.decimal and self.decimal_certain else ""
        if not block.isascii() or block.encode().translate(
            None, f"0123456789+-eEdD \n{marks}{self.delimiter}".encode()
        ):
            return False
        if self.delimiter == ",":
            if marks == "," or _LEADING_ZERO.search(block):
                return False
        elif marks == ",":
            if re.search(r",(?!\d)", block):
                return False
            block = block.replace(",", ".")
        lines = block.replace("D", "e").replace("d", "e").split("\n")
        try:
            rows = np.loadtxt(lines, delimiter=None if self.delimiter == " " else self.delimiter, ndmin=2)
        except ValueError:
            return False
        if rows.shape[1] != self.width or not np.isfinite(rows).all():
            return False
        self.values.frombytes(rows.tobytes())
        return True

    def _begin(self, line: int, text: str) -> bool:
        """Whether this is the first row of numbers. If so, take the layout from it."""
        for delimiter in _DELIMITERS:
            if (delimiter == "," and self.decimal == "," and '"' not in text) or delimiter not in text + " ":
                continue
            if is_pandas_header(text, delimiter):
                break
            cells = split_cells(text, delimiter)
            # Two tabs in a row count as a missing value, to be reported; read as blanks they would hide it.
            if cells and all(match_number(cell, delimiter) for cell in cells if cell or delimiter != "\t"):
                self.first_line, self.first_cells, self.delimiter, self.width = line, cells, delimiter, len(cells)
                self._read_titles()
                return True
        self.titles.append((line, text))
        if len(self.titles) > MAX_TITLE_LINES:
            self._refuse_titles()
        return False

    def _read_titles(self) -> None:
        """Find the header among the lines above the first row, and make sure that none is a faulty row."""
        misfit = None
        for line, text in self.titles:
            cells = split_cells(text, self.delimiter, keep_leading=True)
            if not is_pandas_header(text, self.delimiter):
                numeric = sum(bool(MEANT_AS_NUMBER.match(cell)) for cell in cells)
                in_columns = self.delimiter != " " and len(cells) == self.width > 1
                if (numeric and in_columns) or mostly_numbers(cells) or mostly_numbers(loose_cells(text)):
                    self._refuse_row(line, text, self.delimiter)
            if len(cells) == self.width:
                self.header = self.header or (line, cells)
            elif len(cells) > 1 and self.delimiter != " ":
                misfit = line, len(cells)
        if misfit and not self.header:
            cause = (
                f"the header has {misfit[1]} names, but line {self.first_line} has {self.width} values. "
                "Fill in what is missing, or if this line is a title, start it with #."
            )
            raise file_error(self.path, misfit[0], cause)

    def _refuse_titles(self) -> None:
        """No row of numbers came: blame the first line that tries to be one."""
        for line, text in self.titles:
            delimiter = next(d for d in _DELIMITERS if d in text + " ")
            if mostly_numbers(loose_cells(text)) and not is_pandas_header(text, delimiter):
                self._refuse_row(line, text, delimiter)
        if not self.titles:
            raise file_error(self.path, None, "the file has no states: it is empty, or all comments.")
        line, text = self.titles[-1]
        raise file_error(self.path, line, f"no row of numbers was found up to here. This line is {quoted(text)}.")

    def _refuse_row(self, line: int, text: str, delimiter: str) -> None:
        advice = " If the line is a title or a header, start it with #."
        for column, cell in enumerate(split_cells(text, delimiter), 1):
            if not match_number(cell, delimiter):
                raise self._bad_cell(line, column, cell, advice)
        raise file_error(self.path, line, f"{quoted(text)} is not a plain row of numbers.{advice}")

    def _add_row(self, line: int, text: str) -> None:
        cells = split_cells(text, self.delimiter)
        row = [self._number(line, column, cell) for column, cell in enumerate(cells, 1)]
        if len(row) != self.width:
            count = f"{len(row)} value{'s' * (len(row) != 1)}"
            cause = f"the row has {count}, but line {self.first_line} has {self.width}. Each row is one whole state."
            raise file_error(self.path, line, cause)
        if self.delimiter == "," and not self.decimal_given and "." not in text and _LEADING_ZERO.search(text):
            cause = (
                f"the commas in {quoted(text)} may be decimal commas. Separate the values with semicolons, "
                "or pass decimal=',' (one value a row) or decimal='.' (whole numbers)."
            )
            raise file_error(self.path, line, cause)
        self.values.extend(row)

    def _number(self, line: int, column: int, cell: str) -> float:
        match = match_number(cell, self.delimiter)
        if not match:
            raise self._bad_cell(line, column, cell)
        if mark := "." if "." in cell else "," if "," in cell else None:
            if self.decimal is None:
                self.decimal, self.decimal_seen = mark, (line, cell)
            elif mark != self.decimal:
                seen, number = self.decimal_seen
                other = f"line {seen} has {quoted(number)}" if seen else f"decimal is {self.decimal!r}"
                cause = (
                    f"column {column} is {quoted(cell)}, but {other}. "
                    "Use one decimal mark throughout, and no thousands separators."
                )
                raise file_error(self.path, line, cause)
            if not self.decimal_certain:  # the usual pairings are taken at their word
                usual = (mark == ",") == (self.delimiter == ";")
                self.decimal_certain = usual or not _GROUPED.fullmatch(cell)
        value = float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
        if math.isinf(value):
            raise file_error(self.path, line, f"column {column} is {quoted(cell)}, which is too large for a float64.")
        return value

    def _bad_cell(self, line: int, column: int, cell: str, advice: str = "") -> ValueError:
        check_decoded(cell, self.path, line)
        cause = f"is {quoted(cell)}, which is not a finite number." if cell else "is empty, but a number is expected."
        return file_error(self.path, line, f"column {column} {cause}{advice_on(cell) or advice}")

    def _check_headless(self, states: NDArray[np.float64]) -> None:
        """Two misreadings that only the whole table shows."""
        if self.delimiter == " ":
            return
        if self.decimal_seen[0] > self.first_line and self.width > 2 and counts_from_zero(self.first_cells):
            cause = (
                "the row 0, 1, 2, ... may be a state or the column numbers that pandas writes. "
                "If it is a header, start it with #; if it is a state, write its 0 as 0.0."
            )
            raise file_error(self.path, self.first_line, cause)
        one_name = self.titles and len(self.titles[-1][1].split()) == 1 and not self.titles[-1][1].startswith("sep=")
        if one_name and (self.delimiter, self.width, self.decimal) == (",", 2, None) and (states[:, 1] >= 0).all():
            cause = "under a single name, the commas may be decimal commas. Pass decimal=',' if so, else decimal='.'."
            raise file_error(self.path, self.first_line, cause)

    def _without_row_numbers(self, states: NDArray[np.float64], line: int) -> NDArray[np.float64]:
        if self.width == 1 or states[0, 0] not in (0, 1) or (np.diff(states[:, 0]) != 1).any():
            cause = (
                "the header marks column 1 as row labels, but it doesn't simply count the rows. "
                "Remove the column, or give it another name if it belongs to the state."
            )
            raise file_error(self.path, line, cause)
        return np.ascontiguousarray(states[:, 1:])
