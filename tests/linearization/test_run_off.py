"""The warning of a solve that runs off toward an infimum at infinity."""

import re
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import proxlin_jax as pl

T = np.arange(1.0, 9)
WIGGLE = 0.01 * np.sin(T**2)
LABELS = 1.0 * (T > 3)


def saturation(t, top, half):
    return top * t / (half + t)


def decay(t, height, rate, offset):
    return height * jnp.exp(-rate * t) + offset


def logistic(t, slope, intercept):
    return jax.nn.sigmoid(slope * t + intercept)


def distances(x):
    y = np.array([37.2, 33.8, 31.1, 28.3, 24.9, 22.0, 18.8, 16.1])
    return (x[0] * T + x[1] - y) / jnp.sqrt(1 + x[0] ** 2)


def log_loss(x):
    return jnp.sum(jax.nn.softplus((1 - 2 * LABELS) * (x[0] * T + x[1])))


def bent(**options):
    """Fit data that curve upward, for which the best saturating curve is a straight line."""
    return pl.curve_fit(saturation, T, T + 0.02 * T**2 + WIGGLE, [5, 5], **options)


def named(call, statuses=(pl.Status.SUCCESS,)):
    """Return the unknowns that a solve warns of, which must end with one of these statuses."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = call()
    assert int(solution.status) in statuses
    messages = [str(warning.message) for warning in caught]
    assert all("ran off toward infinity" in message for message in messages)
    return re.findall(r"`?([^ `]+)`? is -?\d", " ".join(messages))


RUN_OFFS = {
    "reciprocal": (lambda: pl.least_squares(lambda x: 1 + 1 / x, 1.0), "x"),
    "exponential": (lambda: pl.least_squares(lambda x: 1 + jnp.exp(-x), 1.0), "x"),
    "one of two": (
        lambda: pl.solve(
            lambda x: [1 + jnp.exp(x["a"]), x["b"] - 1e6], {"a": 0.0, "b": 1.0}, pl.L1Norm()
        ),
        "x['a']",
    ),
    "vertical line": (lambda: pl.least_squares(distances, [1, 1]), "x[0] x[1]"),
    "saturation": (lambda: bent(bounds=(0, np.inf)), "top half"),
    "saturation, L1": (lambda: bent(bounds=(0, np.inf), loss="l1"), "top half"),
    "saturation, Cauchy": (lambda: bent(bounds=(0, np.inf), loss="cauchy"), "top half"),
    "separable": (
        lambda: pl.curve_fit(logistic, T, 1.1 * LABELS - 0.05, [1, 1]),
        "slope intercept",
    ),
    "decay to a line": (lambda: pl.curve_fit(decay, T, 9 - T, [1, 1, 1]), "height offset"),
    "program": (lambda: pl.minimize(lambda x: 1 + jnp.exp(-x), 1.0), "x"),
    "separable program": (lambda: pl.minimize(lambda x: 1 + log_loss(x), [0, 0]), "x[0] x[1]"),
    "constrained": (
        lambda: pl.minimize(lambda x: 1 + jnp.exp(-x[0]), [1, 1], eq=lambda x: x[1] - 2 * x[0]),
        "x[0] x[1]",
    ),
}
MINIMA = {
    "large": lambda: pl.least_squares(lambda x: jnp.log(x) - 25, 1.0),
    "shallow": lambda: pl.curve_fit(saturation, T, saturation(T, 900, 800) + WIGGLE / 99, [5, 5]),
    "at a bound": lambda: bent(bounds=(0, [np.inf, 5e3])),
    "without effect": lambda: pl.least_squares(lambda x: jnp.log(x[0]) - 25, [1, 1e9]),
    "redundant": lambda: pl.least_squares(lambda x: jnp.log(x[0] * x[1]) - 25 - WIGGLE, [1, 1]),
    "constrained": lambda: pl.minimize(lambda x: 1 + 1 / x, 1.0, ineq=lambda x: 1e3 - x),
    "program": lambda: pl.minimize(lambda x: 1 + (jnp.log(x) - 9) ** 2, 1.0),
}


@pytest.mark.parametrize("name", RUN_OFFS)
@pytest.mark.slow(but=["reciprocal", "exponential"])
def test_the_unknowns_that_ran_off_are_named(name):
    call, expected = RUN_OFFS[name]
    assert named(call) == expected.split()


@pytest.mark.parametrize("name", ["exponential", "saturation"])
@pytest.mark.slow
def test_float32(name):
    call, expected = RUN_OFFS[name]
    # Rounding may end a run-off while the test of success still sees the valley fall.
    with jax.enable_x64(False):
        assert named(call, (pl.Status.SUCCESS, pl.Status.STALLED)) == expected.split()


@pytest.mark.parametrize("name", MINIMA)
@pytest.mark.slow(but=["large"])
def test_a_minimum_gives_no_warning(name):
    assert not named(MINIMA[name])


@pytest.mark.slow
def test_a_fit_that_grows_to_a_minimum_compiles_nothing_more(compilations):
    def fit():
        return pl.curve_fit(decay, T, decay(T, 3e4, 0.4, 20) + WIGGLE, [1, 1, 1], bounds=(0, 1e9))

    with mock.patch("proxlin_jax._entry.compiled.run_off", return_value=""):
        assert int(fit().steps) >= 12
    compilations.clear()
    fit()
    assert not compilations


@pytest.mark.slow
def test_a_stall_on_the_way_to_infinity_says_so():
    with pytest.warns(pl.SolveWarning, match="toward infinity: `slope` is .*, `intercept` is"):
        pl.curve_fit(logistic, T, LABELS, [1, 1])


@pytest.mark.slow
def test_a_grey_box_that_refuses_a_sample_loses_no_result():
    answer, refused = np.exp(25), []

    def residual(x):
        if x > 1.1 * answer:
            refused.append(x)
            raise ValueError("out of range")
        return np.log(x) - 25

    assert not named(lambda: pl.least_squares(pl.GreyBox(residual, ()), 1.0))
    assert refused


@pytest.mark.parametrize(("x64", "opening"), [(False, "Use float64"), (True, "No step lowers")])
@pytest.mark.slow
def test_a_stall_in_float32_advises_float64_first(x64, opening):
    with jax.enable_x64(x64), pytest.warns(pl.SolveWarning, match=f"STALLED: {opening}"):
        solution = pl.least_squares(lambda x: 2 * jax.lax.stop_gradient(x) - x - 3, 1.0)
    assert f"STALLED: {opening}" in repr(solution)
