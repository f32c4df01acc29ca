"""The cache of compiled kernels, as a CI runner may leave it: damaged, full, read-only or from another install."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import event

from control_core._compiled import cache
from control_core._compiled.jit import compile_for, kernel


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def has_to_compile():
    """Use a kernel as a new process would."""

    @kernel
    def double(x):
        return 2 * x

    with event.install_recorder("numba:compile") as compiles:
        assert compile_for(double, 1.0)(4.0) == 8
    return bool(compiles.buffer)


def test_a_kernel_is_compiled_once(caplog):
    assert [has_to_compile(), has_to_compile()] == [True, False]
    assert not caplog.text


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda whole: whole[: len(whole) // 2], lambda whole: whole[:500] + bytes(500) + whole[1000:]],
    ids=["empty", "cut short", "a hole"],
)
def test_damage_costs_one_compile_and_a_warning(folder, caplog, damage):
    has_to_compile()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [has_to_compile(), has_to_compile()] == [True, False]
    assert caplog.messages == [f"the compiled controller {path} was damaged, so it was not used"]


def test_a_full_disk_leaves_no_part_of_a_file(folder, caplog, monkeypatch):
    def fill(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert has_to_compile()
    assert f"could not be saved in {folder} (No space left on device)" in caplog.text
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_is_named(folder, caplog):
    folder.touch()
    assert has_to_compile()
    assert f"could not be saved in {folder}" in caplog.text


def test_a_read_only_install_saves_in_the_users_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setattr(cache, "_PACKAGE", Path(__file__))  # No folder can be made in a file.
    for variable in ("LOCALAPPDATA", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path))
    cache.save("name", b"code")
    assert cache.load("name") == b"code"
    assert (tmp_path / "feeder-hil" / "name").is_file()
    assert not caplog.text


def test_the_name_follows_every_source_file_but_not_the_install_folder(tmp_path):
    def name_in_a_copy(place, addition):
        package = tmp_path / place / "control_core"
        shutil.copytree(cache._PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
        os.utime(package / "interface.py", (0, 0))
        with (package / "_learning" / "moves.py").open("a") as file:
            file.write(addition)
        code = "from control_core._compiled import cache; print(cache.file_name('step'))"
        return subprocess.check_output([sys.executable, "-c", code], cwd=package.parent, text=True).strip()

    assert name_in_a_copy("same", "") == cache.file_name("step")
    assert name_in_a_copy("edited", "FULL_TICKS = 1") != cache.file_name("step")
