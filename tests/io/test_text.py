import gzip
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlyap.io import text


def numbered_lines(stream, limit, encoding=None):
    blocks = text.text_blocks(stream, limit, encoding)
    lines = (item for first, block in blocks for item in enumerate(block.split("\n"), first))
    return [(number, line.strip()) for number, line in lines if line.strip()]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "file.txt"

    def read(content, limit=2**24, encoding=None):
        path.write_bytes(content)
        with text.open_bytes(path, limit) as stream:
            return numbered_lines(stream, limit, encoding)

    return read


@settings(derandomize=True, deadline=None, database=None)
@given(
    lines=st.lists(st.text("abc 12é", max_size=8), min_size=1),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    form=st.sampled_from(
        [("", "utf-8"), ("", "utf-16-le"), ("", "utf-16-be")]
        + [("\ufeff", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")]
    ),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_every_encoding_gives_the_same_lines(read, lines, end, form, pack):
    content = pack((form[0] + end.join(lines)).encode(form[1]))
    assert read(content) == [(i, line.strip()) for i, line in enumerate(lines, 1) if line.strip()]


def test_line_numbers_run_on_across_blocks(read):
    lines = read("".join(f"{i}\r\n" for i in range(1, 100_001)).encode())
    assert lines == [(i, str(i)) for i in range(1, 100_001)]


def test_a_named_encoding(read):
    assert read("Hénon".encode("cp1252"), encoding="cp1252") == [(1, "Hénon")]
    with pytest.raises(ValueError, match="must name a text encoding"):
        read(b"a", encoding="nonsense")


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_pipe():
    source, sink = os.pipe()
    os.write(sink, gzip.compress(b"a\nb"))
    os.close(sink)
    with text.open_bytes(f"/dev/fd/{source}", 100) as stream:
        assert numbered_lines(stream, 100) == [(1, "a"), (2, "b")]
    os.close(source)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_is_refused_once_it_passes_the_limit(pack):
    source, sink = os.pipe()
    os.write(sink, pack(b"a\n" * 51))
    os.close(sink)
    with pytest.raises(ValueError, match="limit of 100 bytes"), text.open_bytes(f"/dev/fd/{source}", 100) as stream:
        numbered_lines(stream, 100)
    os.close(source)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04abc", "xlsx"),
        (b"one\ntwo\x00\x00\x00", "line 2: the control character"),
        (gzip.compress(b"abc" * 100)[:-5], "cut off"),
        (gzip.compress(b"abc") + b"more", "damaged"),
        ("abc".encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=["zip", "binary", "short gzip", "long gzip", "short UTF-16"],
)
def test_what_is_not_text_is_named(read, content, message):
    with pytest.raises(ValueError, match=rf"file\.txt.*{message}"):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_is_refused_before_any_parsing(tmp_path, pack):
    path = tmp_path / "large"
    path.write_bytes(pack(b"\n" * 10**6))
    with pytest.raises(ValueError, match="limit of 999,999 bytes"), text.open_bytes(path, 999_999):
        pass
    with text.open_bytes(path, 10**6) as stream:
        assert len(stream.read()) == 10**6


def test_limits_on_lines(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINES", 10)
    monkeypatch.setattr(text, "MAX_LINE_LENGTH", 10**6)
    assert len(read(b"a\n" * 9 + b"b" * 10**6 + b"\n")) == 10
    with pytest.raises(ValueError, match="limit of 10 lines"):
        read(b"a\n" * 11)
    with pytest.raises(ValueError, match="line 2: the line is longer"):
        read(b"a\n" + b"b" * (10**6 + 1) + b"\nc")
