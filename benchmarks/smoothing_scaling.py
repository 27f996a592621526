"""Kalman smoothing with an L1 loss and a sparse Jacobian, as the series grows tenfold."""

import numpy as np

import proxlin_jax as pl

from .harness import alone, eager, memory
from .problems.smoothing import make, misfit
from .report import Report


def _run(steps: int) -> tuple[float, float, str, int, float, float]:
    p, before = make(steps), memory(peak=False)
    run = eager(lambda: pl.solve(misfit, p.start, pl.L1Norm(), args=(p.seen,), sparse=True))
    status, error = pl.Status(int(run.result.status)), np.std(run.result.x[:, 0] - p.states[:, 0])
    return run.seconds, run.compile, status.name, int(run.result.steps), error, memory() - before


def main(report: Report) -> None:
    """Print the time, and the memory that the process gains. The measurements' noise is 0.1."""
    columns = "seconds", "compile seconds", "status", "steps", "position error", "GiB"
    report.header("time steps", *columns)
    for steps in (10_000, 100_000):
        report.row(f"{report.scaled(steps, 10):,}", *alone(_run, report.scaled(steps, 10)))
