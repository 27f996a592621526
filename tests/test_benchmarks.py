"""The benchmark command. No test looks at a time."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks.batches import gpu_program


def run(*options):
    command = [sys.executable, "-m", "benchmarks", *map(str, options)]
    return subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)


@pytest.mark.slow
def test_writes_a_table_json_and_a_plot(tmp_path):
    result = run(
        "batch_scaling", "nist_speed", "--size", 1e-4, "--dtype", "float32", "--out", tmp_path
    )
    assert result.returncode == 0, result.stderr
    data = json.loads((tmp_path / "results.json").read_text())
    assert (data["setting"]["dtype"], data["setting"]["jax"]) == ("float32", jax.__version__)
    assert [row["share of successes"] for row in data["results"]["batch_scaling"]["tables"][0]] == [
        1,
        1,
    ]
    assert "Skipped: it needs float64." in (tmp_path / "results.md").read_text()
    assert (tmp_path / "batch_scaling.png").stat().st_size > 0


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_an_error(tmp_path):
    result = run("--device", "gpu", "--out", tmp_path)
    assert result.returncode != 0
    assert "no GPU" in result.stderr


_COUNT = """
import proxlin_jax as pl
from benchmarks.batches.gpu_program import compiled_for_a100, counts, hot_loop, parsed
program = parsed(compiled_for_a100(pl.SquaredL2(), 10_000))
print(*counts(program, hot_loop(program)))
"""


@pytest.mark.skipif(not gpu_program.has_plugin(), reason="JAX's CUDA plugin is not installed")
@pytest.mark.slow
def test_a_pass_of_squares_on_a_gpu_is_short_and_waits_once():
    # The flags that make the other tests compile quickly would change the program.
    env = {**os.environ, "JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    command, root = [sys.executable, "-c", _COUNT], Path(__file__).parent.parent
    result = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    kernels, library_calls, waits = map(int, result.stdout.split())
    assert (library_calls, waits) == (0, 1)
    assert 0 < kernels <= 30
