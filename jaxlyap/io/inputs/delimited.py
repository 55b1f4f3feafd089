"""A table of numbers in delimited text: its layout is found, and whatever has two readings is refused.

Lines are titles until `_begin` finds the first row of numbers. `_read_titles` then looks back for a header, and
`_add_row` takes each row from there on. `finish` settles what only the whole table shows, such as a column of labels.
"""

import array
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import warn
from ..text import PathLike, Unreadable, check_count, file_error, quoted
from .cells import (
    COMMENT,
    EMPTY_ROW,
    MEANT_AS_NUMBER,
    Numbers,
    bad_cell,
    counts_from_zero,
    is_pandas_header,
    loose_cells,
    match_number,
    mostly_numbers,
    split_cells,
)
from .columns import Header, are_names, listed_headers, name_coordinates
from .displays import OCTAVE_TYPE, check_octave, check_title, without_frame
from .labels import are_whole, is_text_label, must_be_labels, skips_labels, titles_labels
from .nested import Nested, starts_list

MAX_TITLE_LINES = 100

_DELIMITERS = (";", "|", "\t", ",", " ")  # in the order tried; " " is any run of blanks
_LEADING_ZERO = re.compile(r",0\d+(?:,|$)", re.MULTILINE)
#: What a display puts above a matrix: MATLAB's common factor, and Julia's type.
_SCALE = re.compile(r"\s*1\.0+e([+-]\d{1,3})\s+\*\s*")
_TYPE = re.compile(r"\d+(?:×\d+|-element) \w+\{.*\}:\s*")
_COLUMN_OF_R = re.compile(r"\[,(\d+)\]")


class Delimited:
    """A table being read. Its first row of numbers fixes the delimiter and the width."""

    def __init__(self, path: PathLike, decimal: str | None, coordinates: Sequence[str]) -> None:
        self.path, self.coordinates = path, coordinates
        self.numbers, self.values = Numbers(decimal), array.array("d")
        self.titles: list[tuple[int, str]] = []  # the lines above the first row
        self.comments: list[tuple[int, str]] = []  # the last of the comments there
        self.later: dict[str, int] = {}  # the first of the comments below, with their lines
        #: What the first rows are called, by a label, or by a comment after a lone number.
        self.row_names: list[str] = []
        self.decimal_given, self.from_octave = decimal is not None, False
        #: The first row of numbers, and what it fixes. The width is 0 until it comes.
        self.first_line, self.first_text, self.first_cells = 0, "", [""]
        self.delimiter, self.width = "", 0
        #: The titles with a name for each column, and the last that has one too few.
        self.headers: list[Header] = []
        self.short: Header | None = None
        #: Whether the first column is known to label the rows, and whether with text, which is stored as zeros.
        self.labelled = self.text_labels = False
        self.nested: Nested | None = None

    def add(self, first: int, block: str) -> None:
        """Read a block of lines, of which the first has this number."""
        block = block.replace("\u2212", "-")
        if not block.strip():
            return
        if not self._add_plain(block):
            for line, text in enumerate(block.split("\n"), first):
                self._add_line(line, text)
        check_count(len(self.values))

    def finish(self) -> tuple[NDArray[np.float64], list[Header], list[Header]]:
        """The states, the rows that may name their columns, and the lists of names in comments and titles."""
        if self.nested:
            self.nested.finish()
        if not self.width:
            self._refuse_titles()
        self.numbers.finish()
        states, headers = self._without_labels(np.frombuffer(self.values).reshape(-1, self.width))
        if not (self.nested or self.labelled or any(are_names(h.names, ()) for h in headers)):
            self._check_headless(states)
        if self._has_states_in_columns(states, headers):
            states, headers = np.ascontiguousarray(states.T), []
            if len(self.row_names) == states.shape[1]:
                headers = [Header(self.first_line, self.row_names, axis="row")]
        width = states.shape[1]
        if len(self.coordinates) not in (0, width):
            return states, headers, []
        above = listed_headers(sorted(self.titles + self.comments), width, self.coordinates)
        below = listed_headers([(line, text) for text, line in self.later.items()], width, self.coordinates)
        return states, headers, [*above, *(header for header in below if header.certain)]

    def _has_states_in_columns(self, table: NDArray[np.float64], headers: list[Header]) -> bool:
        """Whether the rows are called as the coordinates are, or are the lone numbers of one state."""
        if len(table) != len(self.coordinates) or any(name_coordinates(h.names, self.coordinates) for h in headers):
            return False
        named = len(self.row_names) == len(table) and name_coordinates(self.row_names, self.coordinates)
        return named or table.shape[1] == 1

    def _add_comment(self, line: int, comment: str, before: str) -> None:
        if variable := OCTAVE_TYPE.fullmatch(comment):
            check_octave(line, variable[1], is_first=not self.from_octave)
            self.from_octave = True
        if not self.width:
            self.comments = [*self.comments[1 - MAX_TITLE_LINES :], (line, comment)]
        elif len(self.later) < MAX_TITLE_LINES:
            self.later.setdefault(comment, line)
        if match_number(before.strip(), " "):
            self._name_row(comment.lstrip("#!/ \t"))

    def _name_row(self, name: str) -> None:
        if len(self.row_names) < len(self.coordinates):
            self.row_names.append(name.strip())

    def _add_line(self, line: int, text: str) -> None:
        if comment := COMMENT.search(text):
            text, remark = text[: comment.start()], text[comment.start() :]
            self._add_comment(line, remark, text)
        text = without_frame(text)
        if not (self.width or self.nested) and starts_list(text):
            self.nested = Nested(len(self.coordinates))
            self.delimiter, self.numbers.mark, self.numbers.certain = ",", ".", True
            self._read_titles()
        if self.nested:
            for began, cells in self.nested.rows(line, text):
                self.first_line, self.width = self.first_line or began, self.width or len(cells)
                self._add_row(began, cells)
        elif not EMPTY_ROW.fullmatch(text) and (self.width or self._begin(line, text)):
            cells = split_cells(text, self.delimiter)
            if len(cells) == self.width + 1 and self._began_with_printed_numbers():
                self.titles.append((self.first_line, self.first_text))
                self.values, self.width = array.array("d"), 0
                self._add_line(line, text)
            else:
                self._add_row(line, cells)
                self._check_commas(line, text)

    def _began_with_printed_numbers(self) -> bool:
        """Whether the only row so far is the 0, 1, ... that pandas prints above the labelled rows."""
        return len(self.values) == self.width and self.first_text[0] == " " and counts_from_zero(self.first_cells)

    def _add_plain(self, block: str) -> bool:
        """Read a block of nothing but well-formed rows at NumPy's speed. False leaves it to be read line by line."""
        if not self.width or self.nested or self.numbers.scale or self.text_labels:
            return False
        mark = self.numbers.mark if self.numbers.certain else ""
        allowed = f"0123456789+-eEdD \n{mark}{self.delimiter}"
        if not block.isascii() or block.encode().translate(None, allowed.encode()):
            return False
        if self.delimiter == "," and _LEADING_ZERO.search(block):
            return False
        if mark == ",":
            if self.delimiter == "," or re.search(r",(?!\d)", block):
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
        check_title(line, text)
        scale = _SCALE.fullmatch(text)
        if scale and not self.numbers.scale:
            self.numbers.scale = int(scale[1])
            return False
        if _TYPE.fullmatch(text):
            return False
        for delimiter in _DELIMITERS:
            if (delimiter == "," and self.numbers.mark == "," and '"' not in text) or delimiter not in text + " ":
                continue
            if is_pandas_header(text, delimiter):
                break
            cells = split_cells(text, delimiter)
            labelled = self._marks_labels(text, len(cells), delimiter)
            named = labelled and is_text_label(cells[0])
            values = cells[1:] if named else cells
            # Two tabs in a row count as a missing value, to be reported; read as blanks they would hide it.
            if cells and all(match_number(cell, delimiter) for cell in values if cell or delimiter != "\t"):
                self.first_line, self.first_text, self.first_cells = line, text, cells
                self.delimiter, self.width, self.labelled, self.text_labels = delimiter, len(cells), labelled, named
                self._read_titles()
                return True
        self.titles.append((line, _COLUMN_OF_R.sub(lambda column: f"V{column[1]}".rjust(len(column[0])), text)))
        if len(self.titles) > MAX_TITLE_LINES:
            self._refuse_titles()
        return False

    def _marks_labels(self, row: str, width: int, delimiter: str) -> bool:
        """Whether a header, which a line of units or the labels' own name may follow, marks labels in this row."""
        if width < 2:
            return False
        for _, text in self.titles[-2:]:
            names = split_cells(text, delimiter, keep_leading=True)
            if len(names) == width and titles_labels(names, self.coordinates):
                return True
            if len(names) == width - 1 and skips_labels(text, names, row, self.coordinates):
                return True
        return False

    def _read_titles(self) -> None:
        """Find the headers among the lines above the first row, and make sure that none is a faulty row."""
        misfit, self.headers, self.short = None, [], None
        for line, text in self.titles:
            cells = split_cells(text, self.delimiter, keep_leading=True)
            if not is_pandas_header(text, self.delimiter) and not (self.labelled and counts_from_zero(cells)):
                numeric = any(map(MEANT_AS_NUMBER.match, cells))
                in_columns = self.delimiter != " " and len(cells) == self.width > 1
                if (numeric and in_columns) or mostly_numbers(cells) or mostly_numbers(loose_cells(text)):
                    self._refuse_row(line, text, self.delimiter)
            if len(cells) == self.width:
                self.headers.append(Header(line, cells))
            elif len(cells) == self.width - 1 and not (self.labelled and self.short):
                self.short = Header(line, cells)
            elif len(cells) > 1 and self.delimiter != " ":
                misfit = Header(line, cells)
        if misfit and not (self.headers or self.nested or self.labelled):
            raise self._misfit(misfit)

    def _misfit(self, header: Header) -> Unreadable:
        cause = (
            f"the header has {len(header.names)} names, but line {self.first_line} has {self.width} values. "
            "Fill in what is missing, or if this line is a title, start it with #."
        )
        return Unreadable(header.line, cause)

    def _refuse_titles(self) -> None:
        """No row of numbers came: blame the first line that tries to be one."""
        for line, text in self.titles:
            delimiter = next(d for d in _DELIMITERS if d in text + " ")
            if mostly_numbers(loose_cells(text)) and not is_pandas_header(text, delimiter):
                self._refuse_row(line, text, delimiter)
        if not self.titles:
            raise Unreadable(None, "the file has no states: it is empty, or all comments.")
        line, text = self.titles[-1]
        raise Unreadable(line, f"no row of numbers was found up to here. This line is {quoted(text)}.")

    def _refuse_row(self, line: int, text: str, delimiter: str) -> None:
        advice = " If the line is a title or a header, start it with #."
        cells = split_cells(text, delimiter)
        faulty = [(column, cell) for column, cell in enumerate(cells, 1) if not match_number(cell, delimiter)]
        if self.text_labels and len(faulty) > 1 and is_text_label(cells[0]):
            raise bad_cell(line, *faulty[1])
        if len(faulty) == 1 < len(cells) and is_text_label(cells[0]):
            labels = " If column 1 names the rows, put a header above, and call that column name."
            raise bad_cell(line, *faulty[0], labels + advice if len(cells) == 2 else labels)
        if faulty:  # a row with one slip shouldn't be commented out
            raise bad_cell(line, *faulty[0], advice if 2 * len(faulty) >= len(cells) else "")
        raise Unreadable(line, f"{quoted(text)} is not a plain row of numbers.{advice}")

    def _add_row(self, line: int, cells: list[str]) -> None:
        if self.text_labels and cells and is_text_label(cells[0]):
            self._name_row(cells[0])
            cells = ["0", *cells[1:]]
        row = [self.numbers.read(line, column, cell, self.delimiter) for column, cell in enumerate(cells, 1)]
        if len(row) != self.width:
            count = "1 value" if len(row) == 1 else f"{len(row)} values"
            cause = f"the row has {count}, but line {self.first_line} has {self.width}. Each row is one whole state."
            raise Unreadable(line, cause)
        self.values.extend(row)

    def _check_commas(self, line: int, text: str) -> None:
        if self.delimiter == "," and not self.decimal_given and "." not in text and _LEADING_ZERO.search(text):
            cause = (
                f"the commas in {quoted(text)} may be decimal commas. Separate the values with semicolons, "
                "or pass decimal=',' (one value a row) or decimal='.' (whole numbers)."
            )
            raise Unreadable(line, cause)

    def _check_headless(self, states: NDArray[np.float64]) -> None:
        """Misreadings that only the whole table shows."""
        if len(states) > 1 and counts_from_zero(self.first_cells):
            cause = (
                f"the row {quoted(self.first_text.strip())} may be a state or the column numbers that pandas writes. "
                "If it is a header, start it with # or save with header=False; if it is a state, write its 0 as 0.0."
            )
            if (states % 1).any():
                raise Unreadable(self.first_line, cause)
            warn(f"{file_error(self.path, self.first_line, cause)} Among whole numbers, it is read as a state.")
        if self.first_cells == [str(len(states) - 1), str(self.width)] and (states % 1).any():
            cause = "this may be the table's size, but is read as a state. Remove it, or write it with decimal points."
            warn(str(file_error(self.path, self.first_line, cause)))
        title = self.titles[-1][1] if self.titles else ""
        one_name = len(title.split()) == 1 and not title.startswith("sep=")
        if one_name and (self.delimiter, self.width, self.numbers.mark) == (",", 2, None) and (states[:, 1] >= 0).all():
            cause = "under a single name, the commas may be decimal commas. Pass decimal=',' if so, else decimal='.'."
            raise Unreadable(self.first_line, cause)

    def _without_labels(self, states: NDArray[np.float64]) -> tuple[NDArray[np.float64], list[Header]]:
        """The states and their headers, less a first column that labels the rows."""
        marked = [header for header in self.headers if titles_labels(header.names, self.coordinates)]
        if marked:
            headers = [header._replace(names=header.names[1:]) for header in self.headers]
        elif self.short and self._leaves_out_labels(self.short, states):
            marked = headers = [self.short]
        else:
            return states, self.headers
        if not are_whole(states[:, 0]):
            cause = (
                "the header marks column 1 as row labels, but it doesn't hold the numbers of rows. "
                "Remove the column, or give it a name if it belongs to the state."
            )
            raise Unreadable(marked[0].line, cause)
        return np.ascontiguousarray(states[:, 1:]), headers

    def _leaves_out_labels(self, short: Header, states: NDArray[np.float64]) -> bool:
        """Whether a line of one name too few is a header without the labels' column. If not, it must be a title."""
        if self.labelled:
            return True
        if any(are_names(header.names, self.coordinates) for header in self.headers):
            return False
        if must_be_labels(states, short.names, self.coordinates):
            return True
        in_columns = self.delimiter != " " or are_names(short.names, self.coordinates)
        if in_columns and self.width > 2 and not self.headers:
            raise self._misfit(short)
        return False
