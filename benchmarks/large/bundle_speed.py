"""Bundle adjustment, beside Ceres."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import proxlin_jax as pl

from ..harness import compiled, once, to_cost
from ..problems import bundle_adjustment
from ..report import Report

# Eigen's alignment must stay that with which the library was built.
_FLAGS = "-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-DEIGEN_MAX_ALIGN_BYTES=16"
_SOURCE = Path(__file__).with_name("ceres_bundle.cc")
# Where Ceres 2.1 stops.
_FINAL_COSTS = {"Ladybug": 13_344.32, "Trafalgar": 30_378.65}


def _built(folder: str) -> Path | None:
    compiler, driver = shutil.which(os.environ.get("CXX", "c++")), Path(folder) / "driver"
    command = [
        compiler,
        *_FLAGS,
        "-I/usr/include/eigen3",
        _SOURCE,
        "-o",
        driver,
        "-lceres",
        "-lglog",
    ]
    failed = compiler is None or subprocess.run(command, capture_output=True).returncode
    return None if failed else driver


def _ceres(driver: Path, name: str, goal: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the step, the cost and the time at the goal and at the end, with the best settings."""
    runs = []
    for solver in ("dense_schur", "sparse_schur"):
        for threads in {1, os.cpu_count()}:
            command = [driver, solver, str(threads)]
            output = subprocess.check_output(command, input=bundle_adjustment.text(name))
            steps = np.array(output.split(), float).reshape(-1, 3)
            runs.append((steps[np.argmax(steps[:, 1] <= goal)], steps[-1]))
    return min(runs, key=lambda run: run[0][2])


def _compare(report: Report, name: str, driver: Path | None) -> None:
    (start, seen), goal = bundle_adjustment.load(name=name), 1.001 * _FINAL_COSTS[name]

    def solve(x: jax.Array, max_steps: int) -> pl.Solution:
        options = {"args": (seen,), "sparse": True, "max_steps": max_steps}
        return pl.least_squares(bundle_adjustment.residual, x, **options)

    program = compiled(solve, start, 1)
    whole = once(lambda: program.on(start, 1000).result)
    program.result = whole.result
    near = to_cost(program, goal, rounds=3)
    report.header(name, "seconds", "steps", "cost", "status", "detection and compilation")
    for title, run in (("Ours, to within 0.1%", near), ("Ours, left alone", whole)):
        value, status = f"{run.result.value:.2f}", pl.Status(int(run.result.status)).name
        report.row(title, run.seconds, run.result.steps, value, status, program.compile)
    if driver is not None:
        titles = "Ceres, to within 0.1%", "Ceres, left alone"
        for title, (steps, cost, seconds) in zip(titles, _ceres(driver, name, goal), strict=True):
            report.row(title, seconds, int(steps), f"{cost:.2f}", None, None)
    report.note(
        f"Host callbacks in our program: {program.executable.as_text().count('_callback')}."
    )


def main(report: Report) -> None:
    """Print the times to within 0.1% of Ceres's final cost, and to each solver's own stop."""
    with tempfile.TemporaryDirectory() as folder:
        if (driver := _built(folder)) is None:
            report.note("Ceres is skipped: it needs a C++ compiler and Debian's libceres-dev.")
        for name in _FINAL_COSTS:
            _compare(report, name, driver)
