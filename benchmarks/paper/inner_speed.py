"""The cost of an inner fast-gradient iteration, beside its bare Jacobian products."""

from typing import Any

import jax

import proxlin_jax as pl

from ..harness import compiled, race
from ..problems.phase_retrieval import make, misfit
from ..report import Report

_FEW, _MANY = 20, 220


def _products(x: jax.Array, args: Any, count: jax.Array) -> jax.Array:
    jvp = jax.linearize(lambda x: misfit(x, *args), x)[1]
    vjp = jax.linear_transpose(jvp, x)
    return jax.lax.fori_loop(0, count, lambda _, v: vjp(jvp(v))[0] / 1e7, x)


def main(report: Report) -> None:
    """Time one subproblem of 3,200 by 400 at two iteration counts, so that set-up cancels."""
    p = make()
    loops = {
        "FastGradient, dual": (pl.L1Norm(), 1, lambda k: (pl.FastGradient(k), None)),
        "Nesterov, dual": (pl.L1Norm(), 2, lambda k: (pl.Nesterov("dual", 4e3), pl.InnerSteps(k))),
        "Nesterov, primal": (
            pl.Huber(),
            2,
            lambda k: (pl.Nesterov("primal", 4e3), pl.InnerSteps(k)),
        ),
    }
    bare = compiled(_products, p.start, (p.a, p.b), 1)
    report.header("loop", "pairs of products", "ms per iteration", "ms for the products", "ratio")
    for name, (h, pairs, options) in loops.items():

        def run(x: jax.Array, args: Any, k: jax.Array, h: Any = h, options: Any = options) -> Any:
            method = pl.ProxLinear(1e-2, *options(k))
            return pl.solve(misfit, x, h, args=args, method=method, max_steps=1)

        ours = compiled(run, p.start, (p.a, p.b), 1)
        entries = [f.on(p.start, (p.a, p.b), k) for f in (ours, bare) for k in (_FEW, _MANY)]
        race(*entries, rounds=11)
        iterations = int(
            entries[1].result.counts.inner_steps - entries[0].result.counts.inner_steps
        )
        mine = 1e3 * (entries[1].seconds - entries[0].seconds) / iterations
        floor = 1e3 * pairs * (entries[3].seconds - entries[2].seconds) / (_MANY - _FEW)
        report.row(name, pairs, mine, floor, mine / floor)
