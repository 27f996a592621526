"""A solve with its gradient, beside the solve alone."""

import jax
import jax.numpy as jnp

import proxlin_jax as pl

from ..harness import compiled, race
from ..problems.fits import MODELS, T
from ..problems.phase_retrieval import make, misfit
from ..report import Report

_PEAK = MODELS["peak"]


def _fits(ys: jax.Array) -> jax.Array:
    def fit(y: jax.Array) -> jax.Array:
        return pl.curve_fit(lambda _, *x: _PEAK.curve(x, jnp), T, y, _PEAK.start).x

    return jnp.sum(jax.vmap(fit)(ys) ** 2)


def _retrieval(b: jax.Array, a: jax.Array, start: jax.Array) -> jax.Array:
    return jnp.sum(pl.solve(misfit, start, pl.L1Norm(), args=(a, b)).x ** 2)


def main(report: Report) -> None:
    """Differentiate a function of the solution with respect to the measurements."""
    p, ys = make(report.scaled(400, 10)), _PEAK.data(report.scaled(10_000))
    report.header("workload", "seconds", "with gradient", "ratio")
    for name, loss, arguments in (
        ("peak fits", _fits, (ys,)),
        ("phase retrieval", _retrieval, (p.b, p.a, p.start)),
    ):
        alone, both = (compiled(f, *arguments) for f in (loss, jax.value_and_grad(loss)))
        race(alone, both, rounds=9)
        report.row(name, alone.seconds, both.seconds, both.seconds / alone.seconds)
