"""Job files, and values written as text."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlyap.cli.jobs.job import MAX_BYTES, Job, read_job
from jaxlyap.cli.jobs.keys import VERBS, tables
from jaxlyap.cli.jobs.values import Range, parse

JOB = """\
# Hénon-Heiles
[model]
name = "henon-heiles"
sweep = { coupling = "0:1:5" }

[starts]
x0 = [[0, 0.1, 0, 0], [0, 0.2, 0, 0]]
energy = "1/8"

[analysis]
name = "clvs"
t = 1e3
save-every = 10
k = 2.0
centre_correction = [[1, 2]]

[output]
out = "results/run.nc"
"""
quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("job") / "job.toml"


def read(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_job(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_job_as_editors_save_it(path, encoding, ending):
    assert read(path, JOB.replace("\n", ending).encode(encoding)) == Job(
        "henon-heiles",
        "clvs",
        {"sweep": {"coupling": Range(0, 1, 5)}},
        {"x0": [[0, 0.1, 0, 0], [0, 0.2, 0, 0]], "energy": 0.125},
        {"t": 1000, "save_every": 10, "k": 2, "centre_correction": [[1, 2]]},
        {"out": path.parent / "results" / "run.nc"},
        path.parent,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("save-every", "save_evry", "no key 'save_evry'. Did you mean 'save_every'?"),
        ("[starts]", "[start]", "no table 'start'. Did you mean 'starts'?"),
        ('"clvs"', '"clv"', "no analysis 'clv'. Did you mean 'clvs'?"),
        ("energy", "dt", "It belongs in [analysis]."),
        ("[model]\n", "", "'name' must be in a table"),
        ('name = "clvs"', "", "[analysis] needs a name"),
        ("t = 1e3", "save_every = 1", "save_every is given twice"),
        ("t = 1e3", "t = 1,5", "line 12: this isn't TOML"),
        ("t = 1e3", 't = "1,5"', "t is '1,5', but it must be one number"),
        ("t = 1e3", "t = nan", "must be one number"),
        ("t = 1e3", "t = true", "must be one number"),
        ("k = 2.0", "k = 2.5", "a whole number"),
        ("0.2, 0, 0]", "0.2, 0]", "rows of one length"),
        ("0:1:5", "0:1:0", "start:stop:points"),
        ('{ coupling = "0:1:5" }', "3", "it must be a table"),
        ('"0:1:5"', "0:1:5", "A range or a fraction goes in quotes"),
        ("t = 1e3", "t = 1/8", "A range or a fraction goes in quotes"),
        ('"clvs"', "“clvs”", "straight quotes"),
        ("t = 1e3", "\xa0t = 1e3", "no-break space"),
        ("results/", "C:\\data\\", "Write a Windows path with /"),
        pytest.param("t = 1e3", "t = " + "[\n" * 5000, "nested too deeply", id="deep"),
        pytest.param("t = 1e3", "a." * 5000 + "t = 1", "limit of 1,000", id="long key"),
        pytest.param("# H", "#" * MAX_BYTES, "larger than the limit", id="large"),
    ],
)
def test_an_error_names_the_file_and_the_cause(path, old, new, message):
    with pytest.raises(ValueError) as error:
        read(path, JOB.replace(old, new))
    assert str(error.value).startswith(str(path)) and message in str(error.value)


def test_a_name_in_an_unknown_code_page_is_not_guessed(path):
    with pytest.raises(ValueError, match=r"line 18: .* is not UTF-8"):
        read(path, JOB.replace("run", "hénon").encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0D-03", 0.001),
        ("−1/8", -0.125),
        ("0, -.5", [0, -0.5]),
        ("0 1", [0, 1]),
        ("-1:1/2:3", Range(-1, 0.5, 3)),
        ("[[1],[2]]", [[1], [2]]),
        ("True", True),
        *[(text, text) for text in ("0,5 1,5", "1/0", "1:2", "007", "1_000", "nan", "")],
    ],
)
def test_values_as_text(text, value):
    assert parse(text) == value


@quick
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=5), st.sampled_from(", "))
def test_numbers_come_back_exactly(numbers, separator):
    assert parse(separator.join(map(repr, numbers))) == numbers


def check_read_or_refused(path, content):
    """Any file gives a job whose every value fits its key, or a ValueError of one line that names the file."""
    try:
        job = read(path, content)
    except ValueError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
        return
    for table, keys in tables(job.verb).items():
        for name, value in getattr(job, table).items():
            values = value.values() if keys[name].kind.table else [str(value) if isinstance(value, Path) else value]
            assert all(map(keys[name].kind.fits, values))


@quick
@given(st.lists(st.tuples(st.integers(0, len(JOB)), st.integers(0, 8), st.binary(max_size=4)), min_size=1, max_size=3))
def test_fuzz_damaged_files(path, edits):
    content = JOB.encode()
    for place, length, new in edits:
        content = content[:place] + new + content[place + length :]
    check_read_or_refused(path, content)


KEYS = [(verb, table, name) for verb in VERBS for table, keys in tables(verb).items() for name in keys]
VALUES = st.recursive(
    st.sampled_from(["true", "inf", "nan", "1979-05-27", "1e400", "9" * 400])
    | st.integers().map(str)
    | st.floats().map(repr)
    | st.text("019.,:/-e []~\0a", max_size=10).map(json.dumps),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda parts: f"[{', '.join(parts)}]") | inner.map("{{a = {}}}".format)
    ),
    max_leaves=5,
)


@quick
@given(st.sampled_from(KEYS), VALUES)
def test_fuzz_any_value_under_any_key(path, key, value):
    verb, table, name = key
    lines = {"model": 'name = "pbd"\n', "analysis": f'name = "{verb}"\n', "starts": "", "output": ""}
    lines[table] += f"{name} = {value}\n"
    check_read_or_refused(path, "".join(f"[{table}]\n{text}" for table, text in lines.items()))
