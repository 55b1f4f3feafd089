"""Opening users' files: gzip, encodings, line ends and size limits, for every reader."""

import codecs
import contextlib
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator

PathLike = str | os.PathLike[str]

#: Limits far above any real file of starts or sequences, so that a wrong file is refused before it fills the memory.
MAX_VALUES = 2**27
MAX_LINES = 50_000_000
MAX_LINE_LENGTH = 2**24
_BLOCK = 2**18

_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_AS_CSV = " Save the sheet as CSV."
_FROM_R = " Export it with write.csv."
_FROM_PANDAS = " Export it with DataFrame.to_csv."
_UNPACK = " Unpack it first."
#: By a pattern for a file's first bytes: what it is, and how to get text out of it.
_NOT_TEXT = {
    rb"PK\x03\x04.*?(?:xl/|opendocument\.spreadsheet)": ("a spreadsheet (.xlsx or .ods)", _AS_CSV),
    rb"PK\x03\x04": ("a zip archive (such as .xlsx, .docx or .npz)", " Save a sheet as CSV, or unpack an archive."),
    rb"\xd0\xcf\x11\xe0": ("an Excel or Word file", _AS_CSV),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB .mat file", " Export the matrix with writematrix(X, 'starts.csv')."),
    rb"RD[XA]\d\n|X\n\0\0\0": ("one of R's own", _FROM_R),
    rb"PAR1\x15|ARROW1\0": ("in the Parquet or Feather format", _FROM_PANDAS),
    rb"\x80[\x02-\x05]": ("a pickle", " Export it with numpy.savetxt or DataFrame.to_csv."),
    rb"\{\\rtf": ("rich text (RTF)", " Save it as plain text."),
    rb"%PDF-": ("a PDF file", ""),
    rb"\x89HDF": ("an HDF5 or NetCDF file", " Export its array with numpy.savetxt."),
    rb"\x93NUMPY": ("a NumPy array", ""),
    rb"\xfd7zXZ": ("compressed with xz", _UNPACK),
    rb"BZh91AY": ("compressed with bzip2", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with zstd", _UNPACK),
    rb"\x1f\x8b": ("compressed twice", _UNPACK),
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
#: What stands in the text for a byte that its encoding doesn't know.
UNDECODED = re.compile("[\udc80-\udcff]")


def file_error(path: PathLike, line: int | None, cause: str) -> ValueError:
    """The error for a file's content, as "file, line 3: cause"."""
    return ValueError(f"{os.fspath(path)}{'' if line is None else f', line {line}'}: {cause}")


class Unreadable(ValueError):
    """Why a file's content is refused, and at which line. `open_bytes` turns it into the error that names the file."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(line, cause)


def quoted(text: str) -> str:
    """A piece of a user's file, short and printable, for a message."""
    return repr(UNDECODED.sub("\ufffd", text if len(text) <= 40 else text[:37] + "..."))


def check_decoded(text: str, line: int) -> None:
    """Refuse text whose meaning depends on an unknown code page. In a comment or a title such bytes do no harm."""
    if UNDECODED.search(text):
        advice = "Save the file as UTF-8, or name its encoding, as in encoding='cp1252'."
        raise Unreadable(line, f"{quoted(text)} is not UTF-8. {advice}")


def check_count(count: int) -> None:
    """Refuse a file of too many numbers."""
    if count > MAX_VALUES:
        raise Unreadable(None, f"the file has more than the limit of {MAX_VALUES:,} numbers. Split it.")


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise Unreadable(None, f"the content is larger than the limit of {max_bytes:,} bytes. Split the file.")


@contextlib.contextmanager
def open_bytes(path: PathLike, max_bytes: int) -> Iterator[io.BufferedReader]:
    """A file's bytes, unpacked if it is gzip. More than `max_bytes` are refused at once, unless it is a pipe."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}, but it must be a file's name.")
    with open(os.path.expanduser(path), "rb") as file:
        try:
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            if source is file:
                _check_size(os.fstat(file.fileno()).st_size, max_bytes)
            elif file.seekable():  # unpacking is much quicker than parsing, so measure first
                while source.read(_BLOCK):
                    _check_size(source.tell(), max_bytes)
                source.seek(0)
            yield io.BufferedReader(source, _BLOCK)
        except Unreadable as error:
            raise file_error(path, *error.args) from None
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise file_error(path, None, f"the gzip data is damaged or cut off ({error}).") from None


def text_blocks(stream: io.BufferedReader, max_bytes: int, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """The text in blocks of whole lines, each with the number of its first line. Lines are separated by "\\n".

    A byte-order mark decides the encoding, then `encoding`; without either it is UTF-8 or UTF-16. A pipe, which can't
    be measured beforehand, is refused once it has given more than `max_bytes` characters.
    """
    head = stream.peek(_BLOCK)[:4096]
    for signature, (kind, advice) in _NOT_TEXT.items():
        if re.match(signature, head, re.DOTALL):
            raise Unreadable(None, f"the file is {kind}, but plain or gzipped text is expected.{advice}")
    encoding = _encoding(head, encoding)
    try:
        text = io.TextIOWrapper(stream, encoding, errors="surrogateescape")
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}, but it must name a text encoding, such as 'cp1252'.") from None
    line, size = 1, 0
    try:
        while block := text.read(_BLOCK):
            block += text.readline(MAX_LINE_LENGTH + 1)
            size, count = size + len(block), block.count("\n")
            _check_size(size, max_bytes)
            last = block.rfind("\n", 0, -1) + 1
            if len(block[last:].removesuffix("\n")) > MAX_LINE_LENGTH:
                cause = f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters."
                raise Unreadable(line + block.count("\n", 0, last), cause)
            if line + count - 1 > MAX_LINES:
                raise Unreadable(None, f"the file has more than the limit of {MAX_LINES:,} lines.")
            yield line, _cleaned(block, line)
            line += count
    except UnicodeError:
        raise Unreadable(None, f"the text is damaged or cut off: it is not valid {encoding}.") from None
    finally:
        text.close()


def _encoding(head: bytes, given: str | None) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if given is not None:
        return given
    even, odd = head[0::2].count(0), head[1::2].count(0)  # in UTF-16, every other byte of ASCII text is zero
    if max(even, odd) > len(head) / 4 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _cleaned(block: str, line: int) -> str:
    """Without DOS's end-of-file mark, byte-order marks (joined files have several) and zero-width spaces."""
    block = block.removesuffix("\x1a").replace("\ufeff", "").replace("\u200b", "")
    if control := _CONTROL.search(block):
        cause = f"the control character {control[0]!r} shows that the file is binary or damaged, but text is expected."
        raise Unreadable(line + block.count("\n", 0, control.start()), cause)
    return block
