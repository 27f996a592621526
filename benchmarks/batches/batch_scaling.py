"""The time and memory of `batch`, from a hundred thousand fits to a million."""

import jax

import proxlin_jax as pl

from ..harness import alone, memory, once
from ..problems.fits import MODELS
from ..report import Report


def _run(count: int) -> tuple[float, float, float]:
    """Return the seconds, the share of successes, and the GiB beyond inputs and outputs."""
    model = MODELS["peak"]
    ys = model.data(count)
    fits = pl.batch(lambda y: pl.least_squares(model.residual, model.start, args=(y,)))
    fits(ys[:10_000])
    seconds = min(once(lambda: fits(ys)).seconds for _ in range(2))
    result = fits(ys)
    held = sum(array.nbytes for array in jax.tree.leaves((ys, result))) / 2**30
    return seconds, float(result.success.mean()), memory() - held


def main(report: Report) -> None:
    """Fit peaks, keeping every field of the solutions. The memory is the whole process's."""
    report.header("fits", "seconds", "share of successes", "GiB beyond inputs and outputs")
    for count in (100_000, 1_000_000):
        report.row(f"{report.scaled(count):,}", *alone(_run, report.scaled(count)))
