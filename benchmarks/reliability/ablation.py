"""What each technique of the default method buys: the same solves without it."""

import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import proxlin_jax as pl
from proxlin_jax._execution.kernel import run_as_one_kernel
from proxlin_jax._functions.named_losses import Loss
from proxlin_jax._methods.adaptive import constants
from proxlin_jax._methods.driver import Settings, iterate

from ..problems import classics
from ..problems.degenerate import DEGENERATE
from ..problems.everyday import MODELS
from ..report import Report
from .rough_starts import Case, count_best, fit_all

# The constant that turns each technique off, and its value then.
_SWITCHES = {
    "a superlinear fall of the damping": ("FASTEST_FALL", 1 / 3),
    "the scale's memory": ("SCALE_MEMORY", 0),
    "the cap on that memory": ("STALEST_SCALE", 1e200),
    "damping of relative changes": ("RELATIVE_SCALE", 0),
    "the bound on a step": ("LONGEST_MOVE", 1e70),
    "refusing plateaus": ("LEAST_EFFECT", 0),
    "restraint at kinks": ("KINK", 1e200),
    "second-order corrections": ("MOST_CORRECTIONS", 0),
    "curvature": ("CURVATURE_MATTERS", 1e200),
    "negative curvature": ("MOST_ESCAPES", 0),
    "trying 0": ("VANISHED", 0),
}
# A solve that needs more steps than this, or whose unknowns leap this far, has failed.
_MOST_STEPS, _FARTHEST = 200, 1e7


def _solve(c: Any, x0: Any, h: Any, args: Any, values: dict[str, Any]) -> pl.Solution:
    """Solve with traced constants, so that one compiled program serves every row."""
    problem = pl.Problem(c, x0, h, args=args)._composite()
    with mock.patch.multiple(constants, **values):
        return run_as_one_kernel(lambda: iterate(problem, Settings.of()))


def _fit(c: Any, x0: Any, args: Any, loss: str, f_scale: Any, **values: Any) -> pl.Solution:
    return _solve(c, x0, Loss(loss, f_scale).h(), args, values)


def _rough_starts(loss: str, count: int) -> Callable[[dict[str, Any]], list[Any]]:
    cases = {name: Case.of(model, loss, count) for name, model in MODELS.items()}
    fits = fit_all(cases, "float64", _fit)

    def score(values: dict[str, Any]) -> list[Any]:
        results = fits(**values)
        best = sum(count_best(c, c.cost(results[name][0])) for name, c in cases.items())
        return [best, np.mean([counts for *_, counts in results.values()])]

    return score


def _named(problems: dict[str, classics.Classic], h: Any) -> Callable[[dict[str, Any]], list[Any]]:
    def compiled(p: classics.Classic) -> Any:
        return jax.jit(lambda values: _solve(p.c, np.array(p.start, float), h, (), values))

    programs = [(p.least, compiled(p)) for p in problems.values()]

    def score(values: dict[str, Any]) -> list[Any]:
        results = [(least, program(values)) for least, program in programs]
        solved = (
            s.value <= least + 1e-4 * abs(least) + 1e-9
            and s.steps <= _MOST_STEPS
            and np.abs(s.x).max() < _FARTHEST
            for least, s in results
        )
        return [sum(map(bool, solved)), np.mean([s.counts.c for _, s in results])]

    return score


def main(report: Report) -> None:
    """Give, for each set, the problems solved and the mean evaluations of `c`."""
    warnings.simplefilter("ignore", RuntimeWarning)
    sets = {
        "rough starts, squares": _rough_starts("linear", report.scaled(200, least=3)),
        "rough starts, L1": _rough_starts("l1", report.scaled(25, least=3)),
        "minimax": _named(classics.MINIMAX, pl.Max()),
        "degenerate fits": _named(DEGENERATE, pl.SquaredL2(2.0)),
    }
    usual = {name: getattr(constants, name) for name, _ in _SWITCHES.values()}
    report.header("without", *(f"{name}: {what}" for name in sets for what in ("solved", "calls")))
    for title, change in {"nothing": None, **_SWITCHES}.items():
        values = usual if change is None else usual | {change[0]: type(usual[change[0]])(change[1])}
        report.row(title, *(cell for score in sets.values() for cell in score(values)))
