"""Printing where the terminal, or a pipe on Windows, lacks some characters."""

import codecs
import io
import sys
import unicodedata

_STAND_INS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "…": "...", "≤": "<=", "≥": ">=", "∞": "inf", "Σ": "sum"}


def tolerate_encodings() -> None:
    """Have standard output and error spell out what their encoding lacks."""
    codecs.register_error("jaxlyap", _spelled_out)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxlyap")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_stand_in, error.object[error.start : error.end])), error.end


def _stand_in(character: str) -> str:
    """A Greek letter's name, a letter without its accent, or a digit's plain form."""
    name = unicodedata.name(character, "")
    if character in _STAND_INS:
        return _STAND_INS[character]
    if name.startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    if name.startswith("SUPERSCRIPT") and plain.isdigit():
        return f"^{plain}"
    return plain or "?"
