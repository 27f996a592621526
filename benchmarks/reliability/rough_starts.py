"""Everyday models from rough starts: best fits, false successes and ascents."""

import collections
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import proxlin_jax as pl

from ..problems.everyday import MODELS, Model
from ..report import Report

# The share of outliers in the data for each loss.
LOSSES = {"linear": 0.0, "huber": 0.1, "l1": 0.1}
PEERS = {"lm": {"method": "lm"}, "trf": {}, "trf, scaled": {"x_scale": "jac"}}
# A fit is the best if its cost is within this share of the least that any solver found.
_BEST = 1e-3
# A success is false if moving each parameter by at most 1% lowers the cost by this share.
_GAIN = {"float64": 1e-5, "float32": 2e-3}


class Case(NamedTuple):
    """One model under one loss."""

    model: Model
    loss: str
    starts: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, model: Model, loss: str, count: int, dtype: str = "float64") -> "Case":
        """Draw the starts and the data, as numbers that `dtype` holds exactly."""
        arrays = model.starts(count), model.data(LOSSES[loss])
        return cls(model, loss, *(array.astype(dtype).astype(float) for array in arrays))

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return the residual in NumPy."""
        return self.model.residual(x, self.model.t, self.y, np)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian by complex steps."""
        steps = x[:, None] + 1e-100j * np.eye(x.size)
        return 1e100 * self.residual(steps[..., None]).imag.T

    def cost(self, x: np.ndarray) -> Any:
        """Return the cost of each row of `x`, or infinity."""
        size, width = np.abs(self.residual(np.asarray(x, float).T[..., None])), self.model.noise()
        huber = np.where(size < width, size**2 / 2, width * (size - width / 2))
        terms = {"linear": size**2 / 2, "huber": huber, "l1": size}[self.loss]
        return np.nan_to_num(terms.sum(-1), nan=np.inf, posinf=np.inf)

    def gain(self, x: np.ndarray) -> float:
        """Return the share by which SciPy lowers the cost within 1% of `x`."""
        box, r = 0.01 * np.abs(x) + 1e-9 * np.abs(self.model.truth), self.residual(x)
        jacobian, m = np.nan_to_num(self.jacobian(x)) * box, r.size
        if self.loss == "l1":
            unit, costs = np.abs(r).mean(), np.r_[0 * x, np.ones(2 * m)]
            matrix = np.c_[jacobian / unit, np.eye(m), -np.eye(m)]
            limits = [(-1, 1)] * x.size + [(0, None)] * (2 * m)
            u = scipy.optimize.linprog(costs, A_eq=matrix, b_eq=-r / unit, bounds=limits).x
            u = 0 * x if u is None else u[: x.size]
        else:
            u = scipy.optimize.least_squares(
                lambda u: self.residual(x + box * u),
                0 * x,
                lambda u: np.nan_to_num(self.jacobian(x + box * u)) * box,
                (-1, 1),
                loss=self.loss,
                f_scale=self.model.noise(),
                max_nfev=20,
            ).x
        trials = x + 0.3 ** np.arange(12)[:, None] * box * u
        return float(1 - self.cost(trials).min() / self.cost(x))

    def peer(self, **options: Any) -> np.ndarray:
        """Return SciPy's cost from each start, with an exact Jacobian."""

        def fit(start: np.ndarray) -> np.ndarray:
            try:
                return scipy.optimize.least_squares(
                    self.residual, start, self.jacobian, max_nfev=1000, **options
                ).x
            except (ValueError, np.linalg.LinAlgError):
                return start

        return self.cost(np.array([fit(start) for start in self.starts]))


def fit_all(
    cases: dict[str, Case],
    dtype: str,
    solve: Callable[..., pl.Solution] = pl.least_squares,
    *,
    together: bool = True,
) -> Callable[..., dict[str, Any]]:
    """Return a function that fits every case, or the named ones, from all starts.

    Models of one size share a compiled program. The starts run `together`, or one after another.
    """
    groups = collections.defaultdict(list)
    for name, case in cases.items():
        groups[case.starts.shape[1]].append(name)

    def compiled(names: list[str]) -> Callable[..., Any]:
        curves = [cases[name].model.residual for name in names]

        def residual(x: jax.Array, k: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
            return jax.lax.switch(k, curves, x, t, y)

        @jax.jit
        def fits(starts: jax.Array, args: Any, width: jax.Array, options: Any) -> Any:
            loss = cases[names[0]].loss

            def fit(start: jax.Array) -> pl.Solution:
                return solve(residual, start, args=args, loss=loss, f_scale=width, **options)

            result = jax.vmap(fit)(starts) if together else jax.lax.map(fit, starts)
            return result.x, result.status, result.counts.c

        return fits

    programs = {n: compiled(names) for n, names in groups.items()}

    def one(name: str, options: Any) -> Any:
        model, _, starts, y = cases[name]
        n = starts.shape[1]
        starts, t, y, width = (jnp.asarray(a, dtype) for a in (starts, model.t, y, model.noise()))
        return programs[n](starts, (jnp.int32(groups[n].index(name)), t, y), width, options)

    return lambda names=cases, **options: jax.device_get({k: one(k, options) for k in names})


def faults(case: Case, x: np.ndarray, status: np.ndarray, dtype: str) -> tuple[list[int], int]:
    """Return the starts whose success is false, and the number that ended above their start."""
    costs, first = case.cost(x), case.cost(case.starts)
    ascents = np.sum(costs > first * (1 + 1000 * np.finfo(dtype).eps))
    # No point can gain more than its excess over the least cost, once that is itself checked.
    doubtful = (status == 0) & (costs > costs.min() * (1 + _GAIN[dtype] / 2))
    doubtful[costs.argmin()] = status[costs.argmin()] == 0
    false = [k for k in np.flatnonzero(doubtful) if case.gain(x[k].astype(float)) > _GAIN[dtype]]
    return false, int(ascents)


def count_best(case: Case, costs: np.ndarray) -> int:
    """Count the costs that are as low as any found here or from the true parameters."""
    options = {"loss": case.loss.replace("l1", "huber"), "f_scale": case.model.noise()}
    near = case._replace(starts=np.array([case.model.truth], float)).peer(**options)
    return int(np.sum(costs <= min(costs.min(), near[0]) * (1 + _BEST)))


def main(report: Report) -> None:
    """Fit every model from every start, under each loss and in each precision."""
    warnings.simplefilter("ignore", RuntimeWarning)
    count = report.scaled(200, least=3)
    report.header(
        "solver", "loss", "precision", "best fits", "successes", "false successes", "ascents"
    )
    for loss in LOSSES:
        for dtype in _GAIN:
            cases = {name: Case.of(model, loss, count, dtype) for name, model in MODELS.items()}
            with jax.enable_x64(dtype == "float64"):
                results = fit_all(cases, dtype)()
            totals = np.zeros(4, int)
            for name, (x, status, _) in results.items():
                false, ascents = faults(case := cases[name], x, status, dtype)
                totals += count_best(case, case.cost(x)), np.sum(status == 0), len(false), ascents
            report.row("ours", loss, dtype, *totals)
    for name, options in PEERS.items():
        cases = [Case.of(model, "linear", count) for model in MODELS.values()]
        best = sum(count_best(case, case.peer(**options)) for case in cases)
        report.row(f"SciPy {name}", "linear", "float64", best, None, None, None)
    report.note(f"Each row is of {len(MODELS)} models from {count} starts each.")
