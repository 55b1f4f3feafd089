"""Results as HTML for notebooks: the table, with the fields, the parameters and the settings folded away under it."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from .display import arrays, brief, summary

#: A fold lists at most this many entries, and an array shows at most this many numbers.
_MOST_ENTRIES, _MOST_NUMBERS = 60, 6
_STYLE = """<style>
.jaxlyap table {margin: 0.4em 0 !important; font-variant-numeric: tabular-nums; table-layout: auto !important}
.jaxlyap td, .jaxlyap th {white-space: nowrap; max-width: none !important}
.jaxlyap summary {cursor: pointer; opacity: 0.75; display: list-item}
.jaxlyap details td {text-align: left !important; font-family: monospace; padding: 0.2em 0.8em !important}
.jaxlyap details table {margin-left: 1em !important}
</style>"""


def as_html(result: Any) -> str:
    """A result's display. It takes its colours from the page, and needs no script."""
    title, (header, rows, notes) = summary(result)
    table = _table(rows, header) if rows else ""
    lines = "".join(f"<div>{html.escape(note)}</div>" for note in notes)
    settings = {name: value for name, value in result.settings.items() if value not in (None, ())}
    folds = [
        _fold("Fields", [[name, *_described(value)] for name, value in arrays(result).items()]),
        _fold("Parameters", [[name, *_described(value)] for name, value in result.parameters.items()]),
        _fold("Settings", [[name, brief(value, ".12g")] for name, value in settings.items()]),
    ]
    return f'<div class="jaxlyap">{_STYLE}<b>{html.escape(title)}</b>{table}{lines}{"".join(folds)}</div>'


def _table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = f"<thead>{row('th', header)}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(row('td', cells) for cells in rows)}</tbody></table>"


def _fold(title: str, rows: list[list[str]]) -> str:
    table = _table(rows if len(rows) <= _MOST_ENTRIES else [*rows[:_MOST_ENTRIES], ["…"]])
    return f"<details><summary>{title} ({len(rows)})</summary>{table}</details>" if rows else ""


def _described(value: Any) -> list[str]:
    """An array's shape, its type and its first numbers. No more is read, since it may be on the disk."""
    array = np.asarray(value)
    first = " ".join(map(brief, array.flat[:_MOST_NUMBERS].tolist()))
    return [str(array.shape), array.dtype.name, first if array.size <= _MOST_NUMBERS else f"{first} …"]
