"""Rank-10 nonnegative factors of 1,797 handwritten digits, beside scikit-learn's."""

from typing import Any

import numpy as np
from sklearn.decomposition import NMF

import proxlin_jax as pl

from ..harness import compiled, once
from ..problems.factorization import corrupted, load, misfit
from ..report import Report


def _scikit(data: np.ndarray, start: Any, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    model = NMF(len(start[1]), init="custom", max_iter=10_000, tol=tolerance)
    return model.fit_transform(data, W=start[0].copy(), H=start[1].copy()), model.components_


def main(report: Report) -> None:
    """Factorise the clean images with squares, and the corrupted ones with L1, from one start."""
    clean, start = load(images=report.scaled(1797, 20))
    for title, data, h, most_steps in (
        ("clean", clean, pl.SquaredL2(), 1000),
        ("a tenth corrupted", corrupted(clean), pl.L1Norm(), 30),
    ):

        def solve(x: Any, data: Any, max_steps: int, h: Any = h) -> pl.Solution:
            return pl.solve(misfit, x, h, pl.NonNegative(), args=(data,), max_steps=max_steps)

        program, peer = (
            compiled(solve, start, data, 0),
            once(lambda d=data: _scikit(d, start, 1e-4)),
        )
        rows = {"scikit-learn": (peer.seconds, peer.result)}
        # The first run stops as soon as it is as good as scikit-learn's.
        target, steps = h(misfit(peer.result, data)), 1
        while steps < most_steps and program.on(start, data, steps).result.value > target:
            steps += 1
        for limit in (steps, most_steps):
            run = once(lambda p=program, d=data, k=limit: p.on(start, d, k).result)
            ending = f"{run.result.steps} steps, {pl.Status(int(run.result.status)).name}"
            rows[f"proxlin_jax, {ending}"] = run.seconds, run.result.x
        report.header(title, "seconds", "objective", "relative error against the clean images")
        for name, (seconds, factors) in rows.items():
            error = np.linalg.norm(misfit(factors, clean)) / np.linalg.norm(clean)
            report.row(name, seconds, f"{h(misfit(factors, data)):.0f}", error)
