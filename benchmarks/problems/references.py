"""Independent answers for nonsmooth fits."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize


def improvement(c: Callable[[jax.Array], jax.Array], x: jax.Array, order: float) -> float:
    """Return the share of `‖c(x)‖`, in the 1- or ∞-norm, that sequential LP can remove from `x`.

    HiGHS minimises the linearised norm in boxes from 10% of each unknown down to 1e-9 of it.
    """
    value, jacobian = jax.jit(c), jax.jit(jax.jacfwd(c))
    best = np.asarray(x)
    first = least = float(np.linalg.norm(value(best), order))
    for radius in np.repeat(10.0 ** -np.arange(1, 10), 2):
        r, j = np.asarray(value(best)), np.asarray(jacobian(best)) * np.abs(best)
        unit, norms = np.abs(r).max(), np.linalg.norm(j, axis=0)
        bound = np.eye(r.size) if order == 1 else np.ones((r.size, 1))
        program = scipy.optimize.linprog(
            np.r_[np.zeros(best.size), np.ones(bound.shape[1])],
            np.block([[j / norms, -bound], [-j / norms, -bound]]),
            np.r_[-r, r] / unit,
            bounds=[(-size, size) for size in radius * norms / unit] + [(0, None)] * bound.shape[1],
        )
        if program.x is not None:
            trial = best + np.abs(best) * program.x[: best.size] * unit / norms
            if (new := float(np.linalg.norm(value(trial), order))) < least:
                best, least = trial, new
    return 1 - least / first
