"""The demo: recover a signal from phaseless measurements, a fifth of which are corrupted."""

import time

import jax
import jax.numpy as jnp

import proxlin_jax as pl

_UNKNOWNS, _MEASUREMENTS = 200, 1600


def _misfit(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return (a @ x) ** 2 - b


def main() -> None:
    """Solve one problem under two losses, and print their errors and times."""
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), 4)
    a = jax.random.normal(keys[0], (_MEASUREMENTS, _UNKNOWNS))
    signal, offset = (jax.random.normal(key, (_UNKNOWNS,)) for key in keys[1:3])
    corrupted = _MEASUREMENTS // 5
    garbage = jax.random.uniform(keys[3], (corrupted,), maxval=10 * _UNKNOWNS)
    b = ((a @ signal) ** 2).at[:corrupted].set(garbage)
    start = signal + 0.3 * offset

    print(
        f"Recovering {_UNKNOWNS} unknowns from {_MEASUREMENTS} squared measurements, "
        f"{corrupted} of them corrupted.\n"
    )
    print(
        f"{'loss':<15}{'status':<11}{'relative error':>14}{'steps':>7}{'solve':>10}{'compile':>9}"
    )
    for name, loss in (("L1", pl.L1Norm()), ("least squares", pl.SquaredL2())):
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            solution = jax.block_until_ready(pl.solve(_misfit, start, loss, args=(a, b)))
            seconds.append(time.perf_counter() - began)
        error = jnp.linalg.norm(solution.x - signal) / jnp.linalg.norm(signal)
        print(
            f"{name:<15}{pl.Status(int(solution.status)).name:<11}{error:>14.1e}"
            f"{solution.steps:>7}{seconds[1]:>8.3f} s{seconds[0] - seconds[1]:>7.1f} s"
        )


if __name__ == "__main__":
    main()
