"""DNA sequences, from FASTA, GenBank and plain text."""

import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from ...arguments import nearest
from ...debugging import public
from ..text import PathLike, Unreadable, check_decoded, open_bytes, quoted, text_blocks
from .cells import split_cells

MAX_BYTES = 2**28
MAX_RECORDS = 1_000_000
MAX_TITLE_LINES = 100
_MOST_LISTED = 20

#: The lines that hold something, each with its number.
_Lines = Iterator[tuple[int, str]]

_NOT_A_BASE = re.compile(r"[^ACGTacgt\s]")
_NUMBERED = re.compile(r"^(?:(\d{1,12})\s*)?(.*?)(?:\s(\d{1,12}))?$", re.ASCII)
_LOCUS = re.compile(r"LOCUS\s+(\S+)(?:\s+(\d{1,12})\s+(bp|aa)\b)?", re.IGNORECASE)
_OF_BASES = re.compile(r"(?:dna[ _])?(?:sequences?|seq|dna|bases)", re.IGNORECASE)
_OF_NAMES = re.compile(r"(?:\w+[ _])?(?:name|id|label|accession)", re.IGNORECASE)
_HEADER = re.compile(rf'[^,;\t]{{1,40}}\s"?{_OF_BASES.pattern}[\s,;"]*', re.IGNORECASE)
_NO_CONTENT = re.compile(r'\s*(?:[#;]|```).*|[\s,;"]*')
_CONVERT = "this looks like {}. Convert it to FASTA or GenBank."
#: The first lines of other formats.
_FOREIGN = {r"ID   \S+; ": _CONVERT.format("EMBL"), r"CLUSTAL [WXO]\b": _CONVERT.format("a Clustal alignment")}
_GENBANK_MARGIN = 10  # keywords start before this column, and the text that they wrap after it
_LINE_WIDTHS = (50, 60, 64, 70, 72, 75, 76, 80, 100, 120)  # at which programs wrap a sequence


@public
def read_sequences(path: PathLike, *, record: str | None = None, encoding: str | None = None) -> dict[str, str]:
    """Read DNA sequences, as a dict of name to upper-case bases, in the file's order.

    The file is FASTA (named by the first word after ">"), GenBank (by LOCUS), a table with a "sequence" column,
    "name sequence" lines, or one bare sequence (by the file's name), and may be gzipped; its content decides, not its
    name. Anything but A, C, G and T in a sequence, or a layout that could be read in two ways, raises a `ValueError`
    with the line and the cause.

    `record` names the one sequence to read; the others' bases aren't checked then.

    `encoding` is the text's encoding. It is needed only when an error asks for it.
    """
    if not isinstance(record, str | None):
        raise TypeError(f"record is {record!r}, but it must be a sequence's name.")
    with open_bytes(path, MAX_BYTES) as stream:
        records = _Records(record)
        _read(_lines(stream, encoding), records, path)
        return records.finish()


class _Records:
    """The sequences read so far. If one is `wanted`, the others are passed over, and their bases aren't checked."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted = wanted
        self.sequences: dict[str, str] = {}
        self.passed: list[str] = []  # the first of the others' names
        #: The record being read: its first line, its name, whether it is kept, and its bases so far.
        self.line, self.name, self.kept, self.bases = 0, "", False, io.StringIO()
        #: At each end of its lines that is numbered, the number less the position. An excerpt need not start at 1.
        self.offsets: dict[str, int] = {}

    def begin(self, line: int, name: str) -> None:
        self._end()
        self.line, self.name = line, unicodedata.normalize("NFC", name)
        self.bases, self.offsets = io.StringIO(), {}
        self.kept = self.wanted is None or self.name == unicodedata.normalize("NFC", self.wanted)
        if self.name in self.sequences:
            cause = f"the name {quoted(self.name)} is used twice. Give each sequence its own name, as one word."
            raise Unreadable(line, cause)
        if self.kept:
            check_decoded(name, line)
        elif len(self.passed) < _MOST_LISTED:
            self.passed.append(self.name)

    def add(self, line: int, text: str) -> None:
        """Add a line of bases, which may be in blocks, and numbered at either end."""
        before = after = None
        if text[0].isdigit() or text[-1].isdigit():
            before, text, after = _NUMBERED.findall(" ".join(text.split()))[0]
        length = self.bases.tell()
        if bad := _NOT_A_BASE.search(text):
            check_decoded(bad[0], line)
            place = f"position {length + len(''.join(text[: bad.end()].split()))} of {quoted(self.name)}"
            raise Unreadable(line, f"{quoted(bad[0])} at {place} {_diagnosis(bad[0], text)}")
        bases = "".join(text.split()).upper()
        if not bases:
            raise Unreadable(line, "the line has numbers but no bases.")
        if before:
            self._check_number(line, "start", int(before), length)
        if after:
            self._check_number(line, "end", int(after), length + len(bases))
        self.bases.write(bases)

    def add_whole(self, line: int, name: str, bases: str) -> None:
        """Add a record that is all on one line."""
        self.begin(line, name)
        if not self.kept:
            return
        self.add(line, bases)
        if self.offsets:
            raise Unreadable(line, f"{quoted(name)} has a number beside its sequence. Write a name as one word.")
        _check_blocks(line, bases)

    def finish(self) -> dict[str, str]:
        self._end()
        if self.wanted is not None and self.passed and not self.sequences:
            raise Unreadable(None, f"the file has no record {self.wanted!r}. {nearest(self.wanted, self.passed)}")
        if not self.sequences:
            raise Unreadable(None, "the file has no sequences.")
        return self.sequences

    def _check_number(self, line: int, end: str, number: int, position: int) -> None:
        expected = position + self.offsets.setdefault(end, number - position)
        if number != expected:
            cause = f"the line is numbered {number}, but the bases so far make it {expected}. Are some missing?"
            raise Unreadable(line, cause)

    def _end(self) -> None:
        if not self.kept:
            return
        if not self.bases.tell():
            raise Unreadable(self.line, f"the record {quoted(self.name)} has no sequence.")
        if len(self.sequences) == MAX_RECORDS:
            raise Unreadable(self.line, f"the file has more than the limit of {MAX_RECORDS:,} sequences.")
        self.sequences[self.name] = self.bases.getvalue()


def _lines(stream: io.BufferedReader, encoding: str | None) -> _Lines:
    """Without blank lines and comments. They keep their left margin, which matters in GenBank."""
    for first, block in text_blocks(stream, MAX_BYTES, encoding):
        if not block.isspace():
            for line, text in enumerate(block.split("\n"), first):
                if text and not _NO_CONTENT.fullmatch(text):
                    yield line, text.rstrip()


def _read(indented: _Lines, records: _Records, path: PathLike) -> None:
    """Choose the format, and read it. Lines of prose are titles only above a line that clearly starts the data."""
    head = list(itertools.islice(indented, MAX_TITLE_LINES + 1))

    def lines_from(start: int) -> _Lines:
        return ((line, text.lstrip()) for line, text in itertools.chain(head[start:], indented))

    start = 0
    for i, (line, text) in enumerate(itertools.islice(lines_from(0), len(head))):
        for form, cause in _FOREIGN.items():
            if i == 0 and re.match(form, text):
                raise Unreadable(line, cause)
        if text.startswith(">"):
            return _fasta(lines_from(i), records)
        for delimiter in "\t;,":
            titles = split_cells(text, delimiter)
            if len(titles) > 1 and any(map(_OF_BASES.fullmatch, titles)) and not _has_bases(titles):
                return _tabled(lines_from(i), delimiter, records)
        locus = _LOCUS.match(text)
        if _HEADER.fullmatch(text) and not (locus and locus[2]):
            start = i + 1
        elif locus and (locus[2] or not _like_dna(locus[1])):
            return _genbank(itertools.chain(head[i:], indented), records)
        elif _has_sequence(text):
            break
    if start == len(head):
        return None
    line, text = next(lines_from(start))
    if text.startswith(("@", "ID   ")):
        raise Unreadable(line, _CONVERT.format("FASTQ or EMBL"))
    if _OF_BASES.fullmatch(text.strip('",; ')):
        raise Unreadable(line, "the table has sequences but no names. Add a column 'name'.")
    if text == "ORIGIN":
        raise Unreadable(line, "this is the end of a GenBank record. Remove this line and '//', or give all of it.")
    if _starts_with_name(text):
        return _named(lines_from(start), records)
    return _bare(lines_from(start), records, path)


def _fasta(lines: _Lines, records: _Records) -> None:
    for line, text in lines:
        if text == ">":
            raise Unreadable(line, "the record has no name. Write one after the '>'.")
        if text.startswith(">"):
            records.begin(line, text[1:].split(maxsplit=1)[0])
        elif records.kept:
            records.add(line, text)


def _genbank(lines: _Lines, records: _Records) -> None:
    for line, text in lines:
        locus = _LOCUS.match(text.lstrip())
        if not locus:
            raise Unreadable(line, f"a GenBank record starts with LOCUS, but this line is {quoted(text.lstrip())}.")
        name, length, unit = locus.groups("")
        records.begin(line, name)
        if records.kept and unit.lower() == "aa":
            raise Unreadable(line, f"{quoted(name)} is a protein, but DNA is expected.")
        if not _genbank_body(lines, _indent(text) + _GENBANK_MARGIN, records):
            raise Unreadable(line, f"the record {quoted(name)} is cut off: it doesn't end with '//'.")
        if length and records.bases.tell() not in (0, int(length)):
            raise Unreadable(line, f"LOCUS gives {length} bases, but the record has {records.bases.tell()}.")


def _genbank_body(lines: _Lines, margin: int, records: _Records) -> bool:
    """Read the rest of a record, whose bases follow ORIGIN. Returns whether it ends as it should."""
    in_sequence = False
    for line, indented in lines:
        if not in_sequence and _indent(indented) >= margin:
            continue
        text = indented.lstrip()
        locus = _LOCUS.match(text)
        if text == "//" or (locus and (locus[2] or text.startswith("LOCUS  "))):
            return text == "//"
        if not in_sequence:
            in_sequence = text.upper() == "ORIGIN" or text.startswith(("ORIGIN  ", "ORIGIN\t"))
        elif records.kept:
            records.add(line, text)
    return False


def _indent(text: str) -> int:
    return len(text[: len(text) - len(text.lstrip())].expandtabs())


def _named(lines: _Lines, records: _Records) -> None:
    for line, text in lines:
        name, bases = _name_and_rest(text)
        if not name or not bases or (_like_dna(name) and len(name) >= len(bases.split()[0])):
            cause = f"a name and a sequence are expected, but the line is {quoted(text)}. For long sequences use FASTA."
            raise Unreadable(line, cause)
        records.add_whole(line, name, bases)


def _tabled(lines: _Lines, delimiter: str, records: _Records) -> None:
    """Rows under a header. The names are in the column called name or id, or else in the only other one."""
    line, text = next(lines)
    titles = split_cells(text, delimiter)
    of_bases = [i for i, title in enumerate(titles) if _OF_BASES.fullmatch(title)]
    others = [i for i in range(len(titles)) if i not in of_bases]
    called_name = [i for i in others if titles[i].lower() == "name"]
    of_names = called_name or [i for i in others if _OF_NAMES.fullmatch(titles[i])] or others
    if len(of_bases) != 1 or len(of_names) != 1:
        raise Unreadable(line, f"the header is {quoted(text)}. Call one column 'name', and one 'sequence'.")
    chosen = *of_names, *of_bases
    for line, text in lines:
        cells = split_cells(text, delimiter)
        if not max(chosen) < len(cells) <= len(titles) or not all(cells[i] for i in chosen):
            cause = f"a name and a sequence are expected, in {len(titles)} columns, but the line is {quoted(text)}."
            raise Unreadable(line, cause)
        records.add_whole(line, cells[chosen[0]], cells[chosen[1]])


def _bare(lines: _Lines, records: _Records, path: PathLike) -> None:
    """One sequence. Unnumbered lines must look wrapped, or they might as well be one sequence each.

    It is checked even if another name is wanted, since a fault may be why the file's format wasn't recognised.
    """
    records.begin(1, os.fsencode(Path(Path(path).name.removesuffix(".gz")).stem).decode(errors="replace"))
    one_or_many = "the lines may be one sequence or several. Put a '>name' line above each sequence."
    width = last = line = 0  # the bases on the first line and on the latest
    for line, text in lines:
        if text.startswith(">"):
            raise Unreadable(line, "the bases above this record have no name. Put a '>name' line above them.")
        before, ended = records.bases.tell(), last < width
        records.add(line, text)
        _check_blocks(line, text)
        last = records.bases.tell() - before
        width = width or last
        if (ended or last > width) and not records.offsets:
            raise Unreadable(line, one_or_many)
    if records.bases.tell() > width == last and width not in _LINE_WIDTHS and not records.offsets:
        raise Unreadable(line, one_or_many)


def _check_blocks(line: int, text: str) -> None:
    """Blocks of bases are equally long, but for the last. A short first word could be a name, such as "cat"."""
    blocks = [word for word in text.split() if not word.isdigit()]
    if len(blocks) > 1 and len(blocks[0]) < len(blocks[1]) and not text[0].isdigit():
        cause = f"{quoted(blocks[0])} may be a name or bases. Use FASTA: a '>name' line above each sequence."
        raise Unreadable(line, cause)


def _name_and_rest(text: str) -> tuple[str, str]:
    match = re.match(r'"([^"]*)"\s*[,;]?|([^,;\t]*)[,;\t]', text.rstrip(",;\t ")) or re.match(r"()(\S*)", text)
    assert match
    return (match[1] or match[2] or "").strip(), text[match.end() :].rstrip(",; \t").strip().strip('"').strip()


def _starts_with_name(text: str) -> bool:
    name, rest = _name_and_rest(text)
    if not rest or rest.isdigit():
        return False
    if "," in text or ";" in text:
        return True
    return not (name.isdigit() or _like_dna(name.lstrip("0123456789")))


def _like_dna(word: str) -> bool:
    """Mostly bases: a faulty sequence must not pass for a name or a title."""
    upper = word.upper()
    return bool(word) and sum(map(upper.count, "ACGTUN")) >= 0.75 * len(word) and word[-1].isalpha()


def _has_bases(cells: list[str]) -> bool:
    """Whether a row is no header, even if it has a sequence that is called "seq"."""
    return any(cell and (not _NOT_A_BASE.search(cell) or (len(cell) >= 8 and _like_dna(cell))) for cell in cells)


def _has_sequence(text: str) -> bool:
    words = re.findall(r"[^\W\d_]+", text[:1000])
    return bool(words) and (
        all(map(_like_dna, words))
        or (_like_dna(words[-1]) and not words[-1].islower())
        or any(len(word) >= 25 or (len(word) >= 8 and _like_dna(word)) for word in words)
        or not _NOT_A_BASE.search(words[-1])
    )


def _diagnosis(character: str, text: str) -> str:
    letters = set(text.upper())
    if character.isalpha() and letters & set("EFILPQ"):
        return "is not a base: the line looks like a protein or prose, but DNA is expected. Start a comment with #."
    if character in "Uu":
        return "belongs to RNA, but DNA is expected. Write T for U."
    if character in "NRYSWKMBDHVnryswkmbdhv":
        return "is an ambiguous base. Replace it with A, C, G or T, or cut that stretch out."
    if re.search("['′’]-|-3['′’]", text) and not character.isalpha():
        return "is not a base. Remove the marks of the ends, 5'- and -3'."
    if character in "-.":
        return "is an alignment gap. Remove the gaps."
    return "is not one of A, C, G and T."
