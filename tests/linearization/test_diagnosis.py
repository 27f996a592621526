"""The warning of a solve that meets NaN or infinity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import proxlin_jax as pl
from proxlin_jax._linearization.diagnosis import diagnosis


@jax.custom_jvp
def without_slope(x):
    return x


without_slope.defjvp(lambda x, t: (x[0], t[0] * np.array([1, np.nan, 1])))


@pytest.mark.parametrize(
    ("c", "x0", "expected"),
    [
        (lambda x: x["b"], {"a": 1.0, "b": [2, np.inf]}, "start is not finite: x['b'][1] is inf."),
        (lambda x: {"r": jnp.log(x)}, [[1, 2], [0, 3]], "c(x)['r'][1, 0] is -inf."),
        (lambda x: jnp.sqrt(x - jnp.arange(9)), 3.5, "c(x)[6] is nan (and 2 more)."),
        (
            lambda x: without_slope(x["a"])[::-1][1:] + x["b"],
            {"a": np.ones(3), "b": 1.0},
            "derivative of c(x)[0] with respect to x['a'][1].",
        ),
        (
            lambda x: jnp.sqrt(x[::-1]),
            np.arange(1e5),
            "derivative of c(x)[99999] with respect to x[0].",
        ),
        (lambda x: x * np.array([1, 1e200]), 1.0, "c(x)[1] is 1e+200."),
    ],
)
def test_entries_are_named(c, x0, expected):
    problem = pl.Problem(c, x0, pl.SquaredL2())
    stopped = pl.Solution(problem._x0, *[None] * 8)
    assert diagnosis(problem, stopped, "c(x)").endswith(expected)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (
            lambda: pl.curve_fit(lambda t, a: a * jnp.sqrt(t), [1, -1, 4], [1, 1, 2], [1]),
            r"the residual at ydata\[1\] is nan",
        ),
        (lambda: pl.minimize(jnp.square, -1.0, ineq=jnp.log), r"ineq\(x\) is nan"),
    ],
)
@pytest.mark.slow
def test_warning_uses_the_terms_of_the_entry_point(call, named):
    with pytest.warns(pl.SolveWarning, match=f"NONFINITE.*{named}"):
        call()


def test_a_status_is_found_from_an_array():
    assert pl.Status(jnp.int32(3)) is pl.Status(np.array(3)) is pl.Status.NONFINITE
    with pytest.raises(ValueError, match="not a valid Status"):
        pl.Status(jnp.int32(99))
