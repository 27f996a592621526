"""Kalman smoothing with an L1 loss on the disturbances, as the series grows tenfold."""

import jax
import numpy as np

import proxlin_jax as pl

from ..harness import alone, compiled, memory, once
from ..problems.smoothing import make, misfit
from ..report import Report

_LOSS = {"process": pl.L1Norm(), "seen": pl.SquaredL2()}


def _run(steps: int) -> tuple[float, float, str, int, int, float, float]:
    p, before = make(steps), memory(peak=False)

    def smooth(start: jax.Array, seen: jax.Array, max_steps: int) -> pl.Solution:
        return pl.solve(misfit, start, _LOSS, args=(seen,), sparse=True, max_steps=max_steps)

    program = compiled(smooth, p.start, p.seen, 0)
    run = once(lambda: program.on(p.start, p.seen, 1000).result)
    result = run.result
    work = pl.Status(int(result.status)).name, int(result.steps), int(result.counts.factorizations)
    error = float(np.std(result.x[:, 0] - p.states[:, 0]))
    return run.seconds, program.compile, *work, error, memory() - before


def main(report: Report) -> None:
    """Print the time, and the memory that the process gains. The measurements' noise is 0.1."""
    columns = "compile seconds", "status", "steps", "factorisations", "position error", "GiB"
    report.header("time steps", "seconds", *columns)
    for steps in (10_000, 100_000):
        report.row(f"{report.scaled(steps, 10):,}", *alone(_run, report.scaled(steps, 10)))
