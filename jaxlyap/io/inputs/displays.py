"""Layouts of other programs that would be misread as a table, and what to write in their place."""

import re

from ..text import Unreadable

_FOREIGN = {
    r"\s*Columns? \d+(?: (?:through|and) \d+)?:?\s*": (
        "the display splits each row into blocks of columns. Save the matrix with writematrix or csvwrite."
    ),
    r"\s+\S.*  \\\s*": "the display splits each row into blocks of columns. Save the table with DataFrame.to_csv.",
    r"\s*(?:<(?:dbl|int|chr|fct)>\s*)+": "R prints a tibble with few digits and rows. Save it with write.csv.",
    r"\s*\d+×\d+ DataFrame\s*": "this is Julia's display of a DataFrame. Save it with CSV.write.",
    r"\s*\d+[×x]\d+ table\s*": "this is MATLAB's display of a table. Save it with writetable.",
    r"""[\s\[]*\{\s*["'][^"']*["']\s*:.*""": "this is JSON, or a dict, with keys. Save a list of rows, or CSV.",
}
OCTAVE_TYPE = re.compile(r"# type: ([\w ]*(?:matrix|scalar|range|struct|cell|string))\s*")
_RULE = re.compile(r"\s*\|[-+:| ]*-[-+:| ]*\|\s*")


def check_title(line: int, text: str) -> None:
    """Refuse a line above the numbers that shows one of those layouts."""
    for form, cause in _FOREIGN.items():
        if re.fullmatch(form, text[:1000]):
            raise Unreadable(line, cause)


def without_frame(text: str) -> str:
    """A line of a table in Markdown, less its outer bars. The rule under the header is left empty."""
    inner = text.strip()
    if not (inner.startswith("|") and inner.endswith("|")):
        return text
    return "" if _RULE.fullmatch(inner[:1000]) else inner[1:-1]


def check_octave(line: int, kind: str, is_first: bool) -> None:
    """Octave's `save` describes each variable in comments, without which its numbers can't be told apart."""
    if not is_first:
        raise Unreadable(line, "a second variable of Octave's begins here. Save the states alone, as one matrix.")
    if kind.removeprefix("float ") not in ("matrix", "scalar"):
        raise Unreadable(line, f"Octave saved a {kind}, not its numbers row by row. Write it with csvwrite.")
