"""Rows of numbers in brackets: a list of Python, JSON or Mathematica, a printed array, or a matrix of MATLAB."""

import re
from collections.abc import Iterator

from ..text import Unreadable, quoted
from .cells import advice_on, match_number

_CLOSING = {"[": "]", "{": "}", "(": ")"}
#: What may come before a list: `x =`, `Out[3]:`, `np.array(`.
_BEFORE = re.compile(r"\s*(?:[\w.\[\]]+\s*=\s*|Out\[\d+\]:\s*)?((?:\w+\.)*(?:[aA]rray|asarray|tensor)\()?\s*(?=[\[{(])")
_OPENING = re.compile(r"[\[{(\s]+(?:$|(?:np\.\w+\()?[-+.\d][^\s,;\]})]*(?:[\s,;\]})]+(?:$|[-+.\d\[{(]|np\.|dtype)|$))")
_OF_R = re.compile(r"\s*\[\d+,\]")
_SCALAR = re.compile(r"np\.(?:float|int)\d+\(([^()]*)\)")
_TOKEN = re.compile(r"dtype=[\w.]+|[\[\]{}(),;]|[^\s\[\]{}(),;]+")
_FRACTION = re.compile(r"([+-]?\d{1,30})/([1-9]\d{0,30})", re.ASCII)


def starts_list(text: str) -> bool:
    """Whether a line opens a list of numbers, and isn't a title in brackets."""
    before = _BEFORE.match(text)
    if not before or _OF_R.match(text):
        return False
    return text.startswith(("[[", "{{"), before.end()) or bool(_OPENING.match(text, before.end()))


class Nested:
    """A list being read. `width` is the length of a state, or 0 if that isn't known."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.open: list[tuple[int, str]] = []  # the brackets that aren't closed yet, with their lines
        self.cells: list[str] = []
        self.began = self.depth = 0  # the line of the row's first number; the brackets around every number
        self.call: bool | None = None  # whether `array(` comes first
        self.ended, self.last = False, ""  # whether a list of rows has closed; the token before this one
        self.separators: set[str] = set()  # those between the row's numbers

    def rows(self, line: int, text: str) -> Iterator[tuple[int, list[str]]]:
        """The rows that end on this line, each with the line on which it began."""
        if self.call is None and (before := _BEFORE.match(text)):
            self.call, text = bool(before[1]), text[before.end() :]
        for place, token in enumerate(_TOKEN.findall(_SCALAR.sub(r"\1", text))):
            if token in _CLOSING:
                self._open(line, token)
            elif token in "]});":
                yield from self._close(line, token)
            elif token == ",":
                if self.last in (",", *_CLOSING):
                    raise Unreadable(line, "a value is missing before a comma.")
            elif self.open or not (self.call and token.startswith("dtype=")):
                if place == 0 and self._begins_row(line):
                    yield self._row()
                self._add(line, token)
            self.last = token

    def finish(self) -> None:
        if self.open:
            line, bracket = self.open[-1]
            raise Unreadable(line, f"this {bracket!r} is never closed. Is the file cut off?")

    def _open(self, line: int, bracket: str) -> None:
        if self.ended:
            raise Unreadable(line, "a second list begins here. Put all the states in one list.")
        if self.cells or len(self.open) >= (self.depth or 2):
            raise Unreadable(line, "the lists are nested too deeply, or unevenly. A state is a flat list of numbers.")
        self.open.append((line, bracket))

    def _close(self, line: int, token: str) -> Iterator[tuple[int, list[str]]]:
        if not self.open and (token == ";" or (token == ")" and self.call)):
            return
        if token == ";" and [bracket for _, bracket in self.open] != ["["]:
            raise Unreadable(line, "a ';' ends a row only in a matrix, as in [1 2; 3 4]. Use commas.")
        if token != ";" and (not self.open or _CLOSING[self.open.pop()[1]] != token):
            raise Unreadable(line, f"{token!r} closes no bracket of its kind.")
        if self.last in _CLOSING:
            raise Unreadable(line, "a list is empty, but a state is expected.")
        self.ended = not self.open and self.depth == 2
        if self.cells:
            yield self._row()

    def _begins_row(self, line: int) -> bool:
        """In a flat list, a new line begins a row in MATLAB, but continues one that NumPy printed."""
        if not self.cells or self.last == "," or self.depth != 1:
            return False
        if not self.width:
            advice = "End each state with ';', or give the state's components with coordinates=."
            raise Unreadable(line, f"the line may begin a state or continue one. {advice}")
        return len(self.cells) >= self.width

    def _add(self, line: int, cell: str) -> None:
        self.depth = self.depth or len(self.open)
        if len(self.open) != self.depth or not self.open:
            raise Unreadable(line, f"{quoted(cell)} stands outside the brackets of any state.{advice_on(cell)}")
        if self.cells:
            self.separators.add("," if self.last == "," else " ")
        else:
            self.began = line
        if match_number(cell, ",") and (len(self.separators) > 1 or re.match(r"0\d", cell)):
            cause = "the commas may be decimal commas. In a list, write decimal points, and one kind of separator."
            raise Unreadable(line, cause)
        fraction = _FRACTION.fullmatch(cell)
        self.cells.append(repr(int(fraction[1]) / int(fraction[2])) if fraction else cell)

    def _row(self) -> tuple[int, list[str]]:
        cells, self.cells, self.separators = self.cells, [], set()
        return self.began, cells
