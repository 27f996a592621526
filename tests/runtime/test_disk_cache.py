"""The compiled programs that one process leaves on the disk for the next."""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._core.numerics import norm
from proxlin_jax._execution import progress_bar
from proxlin_jax._runtime import disk, persistent
from proxlin_jax._runtime.cache import Cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PROXLIN_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(compiled_by_xla):
    """Return whether a call compiles, in what stands for a new process."""

    def run(vector=(3.0, 4.0), function=norm):
        compiled_by_xla.clear()
        assert_allclose(Cache(1, on_disk=True)(function)(np.array(vector)), 5)
        return any(name.startswith("jit(proxlin_") for name in compiled_by_xla)

    return run


def test_a_program_is_compiled_once_for_each_type(folder, compiles):
    assert [compiles(), compiles(), compiles((3.0, 4.0, 0.0))] == [True, False, True]
    assert folder.stat().st_mode & 0o777 == 0o700


def test_the_result_of_a_loaded_program_can_be_differentiated(folder):
    compiled, loaded = (Cache(1, on_disk=True)(norm)(np.array([3.0, 4.0])) for _ in range(2))
    assert len(list(folder.iterdir())) == 1
    assert jax.typeof(loaded) == jax.typeof(compiled)
    assert_allclose(jax.hessian(lambda a: a**3)(loaded), 30)


@pytest.mark.parametrize(
    "damage",
    [lambda a: a[: len(a) // 2], lambda a: b"", lambda a: a[:-9] + bytes([a[-9] ^ 1]) + a[-8:]],
    ids=["truncated", "empty", "one bit"],
)
def test_a_damaged_file_is_replaced(folder, compiles, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_file_under_another_key_is_not_loaded(folder):
    disk.write(folder, "a", b"code")
    (path,) = folder.iterdir()
    path.rename(disk._path(folder, "b"))
    assert disk.read(folder, "b") is None


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(persistent, "_SOURCE", "another"),
        lambda patch: patch.setattr(jax, "__version__", "9.9.9"),
        lambda patch: patch.setattr(persistent.platform, "machine", lambda: "another"),
        lambda patch: patch.setenv("PROXLIN_CPU_KERNEL", "another"),
    ],
    ids=["source", "JAX", "processor", "option"],
)
def test_another_version_compiles_anew(folder, compiles, monkeypatch, change):
    monkeypatch.setattr(persistent, "_machine", persistent._machine.__wrapped__)
    compiles()
    change(monkeypatch)
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("error", [PermissionError(), OSError(28, "No space left on device")])
def test_a_read_only_or_full_folder_costs_only_time(folder, compiles, monkeypatch, error):
    def refuse(*_, **__):
        raise error

    compiles()
    folder.chmod(0o500)
    # The superuser may write there all the same.
    monkeypatch.setattr(disk.os, "replace", refuse)
    monkeypatch.setattr(disk.os, "utime", refuse)
    assert [compiles(), compiles((0.0, 5.0, 0.0)), compiles((0.0, 5.0, 0.0))] == [False, True, True]
    assert len(list(folder.iterdir())) == 1
    folder.chmod(0o700)


def test_a_file_in_place_of_the_folder_costs_only_time(folder, compiles):
    folder.write_text("")
    assert [compiles(), compiles()] == [True, True]


def test_a_folder_that_others_may_write_to_is_not_used(folder, compiles):
    compiles()
    folder.chmod(0o777)
    assert compiles()


def test_the_files_used_last_are_kept_up_to_a_size(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        disk.write(folder, key, bytes(1000))
        os.utime(disk._path(folder, key), (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    disk.read(folder, "a")
    disk.write(folder, "d", bytes(1000))
    assert [key for key in "abcd" if disk.read(folder, key)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists()


def test_nothing_of_the_users_own_is_stored(folder, compiles):
    class Ridge(pl.SquaredL2):
        pass

    compiles(function=lambda vector: norm(vector))
    assert not folder.exists()
    for h in (Ridge(), pl.Problem(lambda x: x, 1.0, pl.L1Norm())):
        with pytest.raises(persistent._UnknownError):
            persistent._describe(jax.tree.structure(h))


def test_the_folder_follows_the_users_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("PROXLIN_CACHE_DIR", "0")
    assert disk.folder() is None
    monkeypatch.delenv("PROXLIN_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert disk.folder() == tmp_path / "proxlin_jax"
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        assert disk.folder() is None
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


# With 17 unknowns the passes call LAPACK, which a new process must find before it loads them.
SCRIPT = """
import sys, jax, numpy as np, proxlin_jax as pl
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: names.append(more["fun_name"]) if "backend_compile" in event else None
)
gain = float(sys.argv[1])
solution = pl.least_squares(lambda x: gain * x**3 - 8 * gain, np.ones(17))
np.testing.assert_allclose(solution.x, 2, rtol=1e-4)
print(*(name for name in names if "proxlin" in name))
"""


@pytest.mark.slow
def test_four_processes_at_once_leave_a_cache_that_a_fifth_uses(folder):
    def start(gain):
        command, root = [sys.executable, "-c", SCRIPT, str(gain)], Path(__file__).parents[2]
        return subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True)

    for process in [start(gain) for gain in (1, 2, 3, 4)]:
        process.communicate()
        assert process.returncode == 0
    assert start(5).communicate()[0].split() == ["jit(proxlin_model)"]


def test_a_gradient_outside_jit_reuses_the_compiled_solve(compilations):
    def root(a):
        return pl.least_squares(lambda x, a: x**3 - a, 1.0, args=(a,)).x

    root(np.float64(8))
    compilations.clear()
    assert_allclose(jax.grad(root)(np.float64(8)), 1 / 12)
    assert {name for name in compilations if "proxlin" in name} == {"jit(proxlin_differentiable)"}


def test_a_load_from_the_disk_counts_among_the_compilations(folder, compilations):
    for _ in range(2):
        Cache(1, on_disk=True)(norm)(np.ones(2))
    assert compilations.count("jit(proxlin_norm)") == 2


def test_a_long_wait_says_that_it_is_compiling(monkeypatch, capsys):
    monkeypatch.setattr(progress_bar, "_SECONDS_BEFORE_NOTICE", 0.0)
    pl.least_squares(lambda x: x**5 - 2, 1.0, progress=True)
    assert capsys.readouterr().err.startswith("\rcompiling...\r[")

    monkeypatch.setattr(progress_bar, "_SECONDS_BEFORE_NOTICE", 0.5)
    with progress_bar.notice_of_compiling(True):
        progress_bar.Bar().show(0.5, "", finished=True)
        time.sleep(0.7)
    assert "compiling" not in capsys.readouterr().err
