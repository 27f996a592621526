"""Evaluations that NIST's regressions take as grey boxes, beside SciPy's `trf`."""

from typing import Any

import jax
import numpy as np
import scipy.optimize

import proxlin_jax as pl

from ..problems import nist
from ..report import Report

_TOLERANCES = 10.0 ** -np.arange(1, 16)


class Race:
    """One data set as NumPy functions whose calls are counted, and the two solvers on it."""

    def __init__(self, data: nist.Dataset) -> None:
        self._data, self._calls = data, 0
        self._residual = self._counted(lambda b: data.residual(b, *data.args))
        self._jacobian = self._counted(data.jacobian)
        self._box = pl.GreyBox(self._residual, len(data.args[1]), jacobian=self._jacobian)

    def ours(self, start: np.ndarray, tolerance: float) -> Any:
        """Solve as a grey box."""
        return pl.least_squares(self._box, start, rtol=tolerance).x

    def trf(self, start: np.ndarray, tolerance: float) -> Any:
        """Solve with SciPy."""
        limits = dict.fromkeys(("ftol", "xtol", "gtol"), tolerance)
        return scipy.optimize.least_squares(
            self._residual, start, self._jacobian, max_nfev=10_000, **limits
        ).x

    def calls(self, solver: Any, start: np.ndarray, tolerances: Any = _TOLERANCES) -> float:
        """Count the calls at the loosest of these tolerances that gives 6 digits."""
        for tolerance in tolerances:
            self._calls = 0
            if self._data.digits(solver(start, float(tolerance))) >= 6:
                return self._calls
        return np.nan

    def _counted(self, function: Any) -> Any:
        def counted(b: np.ndarray) -> np.ndarray:
            self._calls += 1
            with np.errstate(all="ignore"):
                return function(b)

        return counted


def main(report: Report) -> None:
    """Print the calls of the residual and of its Jacobian together."""
    report.header("run", "ours for 6 digits", "ours by default", "trf for 6 digits")
    rows, default = [], [np.finfo(float).eps ** 0.5]
    for name in nist.NAMES:
        race = Race(data := nist.load(name))
        for k, start in enumerate(data.starts, 1):
            entries = (race.ours, start), (race.ours, start, default), (race.trf, start)
            rows.append([race.calls(*entry) for entry in entries])
            report.row(f"{name} {k}", *rows[-1])
        jax.clear_caches()
    report.row("median", *np.median(np.nan_to_num(rows, nan=np.inf), axis=0))
    report.row("runs short of 6 digits", *np.isnan(rows).sum(axis=0))
    ratios = [ours / trf for ours, _, trf in rows]
    report.note(
        f"For 6 digits, our count over that of trf has a median of {np.nanmedian(ratios):.2f}, "
        f"and is above 1 on {sum(ratio > 1 for ratio in ratios)} runs."
    )
