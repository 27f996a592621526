"""A solve with its gradient, beside the solve alone."""

import jax
import jax.numpy as jnp
import numpy as np

import proxlin_jax as pl

from .harness import compiled, header, race, row
from .problems.phase_retrieval import make, misfit

_T = np.linspace(-4, 4, 64)


def _peak(t: jax.Array, height: float, centre: float, width: float, base: float) -> jax.Array:
    return height * jnp.exp(-(((t - centre) / width) ** 2) / 2) + base


def _fits(ys: jax.Array) -> jax.Array:
    return jnp.sum(jax.vmap(lambda y: pl.curve_fit(_peak, _T, y, [1.0, 0.0, 1.0, 0.0]).x)(ys) ** 2)


def _retrieval(b: jax.Array, a: jax.Array, start: jax.Array) -> jax.Array:
    return jnp.sum(pl.solve(misfit, start, pl.L1Norm(), args=(a, b)).x ** 2)


def main() -> None:
    """Differentiate a function of the solution with respect to the measurements."""
    rng, p = np.random.default_rng(0), make()
    truth = rng.uniform([1, -1, 0.6, -0.5], [3, 1, 1.5, 0.5], (2000, 4))
    ys = _peak(_T, *truth.T[..., None]) + 0.05 * rng.normal(size=(2000, _T.size))
    header("workload", "solve, s", "with gradient, s", "ratio")
    for name, loss, arguments in (
        ("2,000 peak fits", _fits, (ys,)),
        ("phase retrieval", _retrieval, (p.b, p.a, p.start)),
    ):
        alone, both = (compiled(f, *arguments) for f in (loss, jax.value_and_grad(loss)))
        race(alone, both, rounds=9)
        row(name, alone.seconds, both.seconds, both.seconds / alone.seconds)
