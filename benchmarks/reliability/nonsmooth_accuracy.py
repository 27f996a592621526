"""NIST's models under the 1- and ∞-norms, and minimax problems, against independent answers."""

import functools

import jax
import numpy as np

import proxlin_jax as pl

from ..problems import classics, nist, references
from ..report import Report


def main(report: Report) -> None:
    """Print each solve's status, and how much better the independent answer is."""
    report.header("problem", "loss", "status", "steps", "relative excess")
    for name in nist.NAMES:
        data = nist.load(name)
        c = functools.partial(data.residual, x=data.args[0], y=data.args[1])
        for h, order in ((pl.L1Norm(), 1), (pl.LinfNorm(), np.inf)):
            solution = pl.solve(data.residual, data.starts[1], h, args=data.args)
            _row(report, name, h, solution, references.improvement(c, solution.x, order))
    jax.clear_caches()
    for name, (c, start, least) in classics.MINIMAX.items():
        solution = pl.solve(c, start, pl.Max())
        _row(report, name, pl.Max(), solution, (float(solution.value) - least) / max(1, abs(least)))


def _row(
    report: Report, name: str, h: pl.ConvexFunction, solution: pl.Solution, excess: float
) -> None:
    report.row(name, type(h).__name__, pl.Status(int(solution.status)).name, solution.steps, excess)
