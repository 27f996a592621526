"""Every pair of `h` and `g` with a linear `c`, against CVXPY. Compiling them takes an hour."""

import itertools
import warnings

import jax
import numpy as np

import proxlin_jax as pl

from ..problems import convex
from ..report import Report


def main(report: Report) -> None:
    """Print the pairs that miss CVXPY's optimum by more than 1e-6, and the worst error."""
    warnings.simplefilter("ignore", pl.SolveWarning)
    report.header("h", "g", "status", "relative error")
    args, errors = convex.data(seed=0), []
    for (h_name, h), (g_name, g) in itertools.product(convex.H.items(), convex.G.items()):
        x0, least = np.zeros(convex.X_SHAPE), convex.optimum(h, g, *args)
        solution = pl.solve(convex.affine, x0, h.function, g.function, args=args)
        expected = pl.Status.SUCCESS if np.isfinite(least) else pl.Status.UNBOUNDED
        errors.append(abs(solution.value - least) / max(1, abs(least)) if np.isfinite(least) else 0)
        if solution.status != expected or errors[-1] > 1e-6:
            report.row(h_name, g_name, pl.Status(int(solution.status)).name, float(errors[-1]))
        jax.clear_caches()
    report.note(f"Worst error over {len(errors)} pairs: {max(errors):.1e}.")
