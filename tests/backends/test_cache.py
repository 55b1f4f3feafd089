"""Machine code on disk. Whatever is wrong with the folder, the right code comes back, and nothing is raised."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxlyap.backends.native import cache, machine
from jaxlyap.backends.native.kernel import Kernel

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no owners and modes of this kind")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLYAP_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def is_kept(name="a"):
    """Whether the code under a name came from the disk. It must be right in either case."""
    made = []
    assert cache.kept(name, lambda: made.append(name) or name.encode() * 100) == name.encode() * 100
    return not made


def names(folder):
    return sorted(path.stem for path in folder.iterdir())


def test_code_is_made_once(folder):
    assert [is_kept("a"), is_kept("a"), is_kept("b"), is_kept("b")] == [False, True, False, True]
    assert names(folder) == ["a", "b"]


def test_a_kernel_is_assembled_once_and_another_is_not_mistaken_for_it(folder, monkeypatch):
    assembled, assemble = [], machine.assemble
    monkeypatch.setattr(machine, "assemble", lambda *given: assembled.append(given) or assemble(*given))
    for factor, brief, count in ((3, False, 1), (3, False, 1), (5, False, 2), (3, True, 3), (5, False, 3)):
        kernel = Kernel(jax.make_jaxpr(lambda x, factor=factor: factor * x)(1.0), [True], brief=brief)
        assert kernel([np.array([2.0])], 1)[0] == 2 * factor
        assert len(assembled) == count


@pytest.mark.parametrize("word", ["off", "OFF", "0", "false", "no"])
def test_it_can_be_turned_off(word, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXLYAP_CACHE", word)
    assert [is_kept(), is_kept(), names(tmp_path)] == [False, False, []]


@posix
def test_by_default_it_is_private_and_in_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXLYAP_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    is_kept()
    (path,) = (tmp_path / "jaxlyap/kernels").iterdir()
    assert not (path.stat().st_mode | path.parent.stat().st_mode) & 0o077


def test_a_user_without_a_home_has_none(monkeypatch):
    def home():
        raise RuntimeError("Could not determine home directory.")

    for name in ("JAXLYAP_CACHE", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(Path, "home", home)
    assert [is_kept(), is_kept()] == [False, False]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:20],
        lambda data: data[:32],
        lambda data: data[:-1],
        lambda data: data + b"\0",
        lambda data: data[:-1] + b"?",
        lambda data: bytes(len(data)),
    ],
    ids=["empty", "cut in the seal", "cut after the seal", "cut at the end", "longer", "changed", "zeros"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    is_kept()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_kept(), is_kept()] == [False, True]


def test_a_file_under_anothers_name_is_replaced(folder):
    is_kept("a")
    (path,) = folder.iterdir()
    path.rename(path.with_stem("b"))
    assert [is_kept("b"), is_kept("b")] == [False, True]


def test_a_folder_in_place_of_a_file(folder):
    folder.mkdir(0o700)
    (folder / "a.kernel").mkdir()
    assert [is_kept(), is_kept(), names(folder)] == [False, False, ["a"]]


@pytest.mark.parametrize("below", ["", "deeper"])
def test_a_file_in_place_of_the_folder(folder, monkeypatch, below):
    folder.write_text("mine")
    monkeypatch.setenv("JAXLYAP_CACHE", str(folder / below))
    assert [is_kept(), is_kept(), folder.read_text()] == [False, False, "mine"]


@posix
def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    is_kept("a")
    folder.chmod(0o500)
    if os.access(folder, os.W_OK):  # root may write anywhere
        monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [is_kept("a"), is_kept("b"), is_kept("b"), names(folder)] == [True, False, False, ["a"]]
    folder.chmod(0o700)


def test_a_write_that_fails_leaves_nothing(folder, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert [is_kept(), names(folder)] == [False, []]


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_may_write_is_neither_read_nor_written(folder, mode):
    is_kept("a")
    folder.chmod(mode)
    assert [is_kept("a"), is_kept("b"), names(folder)] == [False, False, ["a"]]


@posix
@pytest.mark.parametrize("mode", [0o660, 0o606])
def test_a_file_that_others_may_write_is_replaced(folder, mode):
    is_kept()
    (folder / "a.kernel").chmod(mode)
    assert [is_kept(), is_kept()] == [False, True]


@posix
def test_a_folder_of_another_owner_is_neither_read_nor_written(folder, monkeypatch):
    is_kept("a")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert [is_kept("a"), is_kept("b"), names(folder)] == [False, False, ["a"]]


def test_what_was_used_longest_ago_makes_room(folder, monkeypatch):
    for age, name in enumerate("cba"):
        is_kept(name)
        os.utime(folder / f"{name}.kernel", (1000 - age, 1000 - age))
    (folder / "notes.txt").write_bytes(bytes(1000))
    monkeypatch.setattr(cache, "MOST_BYTES", 3 * (folder / "a.kernel").stat().st_size)
    assert [is_kept("a"), is_kept("d"), names(folder)] == [True, False, ["a", "c", "d", "notes"]]


def test_code_larger_than_the_bound_is_not_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 50)
    assert [is_kept(), is_kept(), names(folder)] == [False, False, []]


#: The module is loaded from its file, which spares each process the import of JAX.
_BUSY = """
import random, runpy, sys
kept = runpy.run_path(sys.argv[1])["kept"]
kept.__globals__["MOST_BYTES"] = 300_000
sys.stdin.read()
for name in random.Random(sys.argv[2]).choices("abcdefgh", k=300):
    assert kept(name, lambda: name.encode() * 70_000) == name.encode() * 70_000
"""


def test_several_processes_write_read_and_trim_at_once(folder):
    commands = [[sys.executable, "-c", _BUSY, cache.__file__, str(seed)] for seed in range(3)]
    processes = [subprocess.Popen(command, stdin=subprocess.PIPE) for command in commands]
    for process in processes:
        process.stdin.close()
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert set(names(folder)) <= set("abcdefgh")
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 300_000
