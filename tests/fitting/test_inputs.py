"""Data as people have it. Most fits here are one line through ten points, compiled once."""

import contextlib
import dataclasses
import decimal
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from benchmarks.problems import isis

K = np.arange(10.0)
Y = 2 * K + 1 + 0.1 * np.cos(K)
START = [1.0, 1.0]
LARGE = np.arange(0, 100_000, 10_000)
DATES = np.datetime64("2024-01-01") + np.arange(10)
GAP = K == 3


def line(x, a, b):
    return a * x + b


def check(fit, keep=slice(None), sigma=None):
    x, covariance = scipy.optimize.curve_fit(line, K[keep], Y[keep], sigma=sigma)
    assert fit.success
    assert_allclose(fit.x, x, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)


def value(c, *args):
    """Evaluate `c` at 1 as a solve would, without compiling one."""
    return pl.Problem(c, 1.0, pl.SquaredL2(), args=args).c(1.0)


FORMS = {
    "list": lambda a: a.tolist(),
    "tuple": lambda a: tuple(a.tolist()),
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "decimals": lambda a: np.array([decimal.Decimal(float(v)) for v in a]),
    "nothing masked": np.ma.masked_invalid,
    "series": pd.Series,
    "nullable": lambda a: pd.Series(a, dtype="Float64"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.slow
def test_every_array_of_a_fit_takes_every_form(form):
    sigma, bounds = 1 + K / 10, (form(np.full(2, -9.0)), form(np.full(2, 9.0)))
    fit = pl.curve_fit(line, form(K), form(Y), form(np.ones(2)), sigma=form(sigma))
    check(fit, sigma=sigma)
    assert_allclose(pl.Box(*bounds).prox(np.array([-20.0, 20.0])), [-9, 9])
    assert_allclose(value(lambda x, k: x * k, form(K)), K)
    assert_allclose(pl.batch(lambda k: 2 * k)(form(K)), 2 * K)
    curve, residuals = pl.plot_fit(line, form(K), form(Y), fit, sigma=form(sigma))
    assert_allclose(residuals.lines[-1].get_ydata(), Y - line(K, *fit.x), atol=1e-12)
    plt.close(curve.figure)


@pytest.mark.parametrize(
    "x", [range(10), K.astype(">i4"), K.astype(np.uint8), pd.Series(K, dtype="Int64")], ids=type
)
def test_integer_xdata(x):
    check(pl.curve_fit(line, x, Y, START))
    assert_allclose(value(lambda p, k: p * k, x), K)
    assert_array_equal(pl.Adaptive().init(pl.Problem(jnp.sin, x, pl.SquaredL2())).x, K)


FRAME = pd.DataFrame({"k": K.astype(int), "name": list("abcdefghij"), "unused": np.nan})


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda x, a, b: line(x["k"], a, b), FRAME),
        (lambda x, a, b: line(x.k, a, b), FRAME),
        (lambda x, a, b: line(x["k"], a, b), np.rec.fromarrays([K.astype(">f8")], names="k")),
        (lambda x, a, b: line(x[:, 0], a, b), FRAME[["k"]]),
        (lambda x, a, b: line(x[0], a, b), pd.DataFrame({0: K, 1: -K})),
        (lambda x, a, b: line(x[0], a, b), (K, np.ones(3))),
        (lambda x, a, b: [line(k, a, b) for k in x], K.tolist()),
        (lambda x, a, b: line((x - x[0]) / np.timedelta64(1, "D"), a, b), DATES),
    ],
    ids=["label", "attribute", "records", "matrix", "number", "tuple", "list", "own dates"],
)
def test_models_that_read_xdata_in_their_own_way(model, x):
    check(pl.curve_fit(model, x, Y, START))


def test_args_keep_their_meaning_where_it_works():
    assert value(lambda x, shape: x * jnp.ones(shape), (2, 3)).shape == (2, 3)
    assert value(lambda x, steps: sum([x, 2 * x][k] for k in steps), range(2)) == 3
    assert value(lambda x, n: x * jnp.ones(n), 4).shape == (4,)
    assert_allclose(value(lambda x, table: x * table["k"], FRAME), K)
    assert_allclose(value(lambda x, names: x * (names == "d"), FRAME.name), GAP)


def hidden(array, junk=1e30):
    return np.ma.masked_array(np.where(GAP, junk, array), GAP)


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (K, hidden(Y), {}),
        (hidden(K, np.inf), Y, {}),
        (np.where(GAP, np.nan, K), hidden(Y, np.nan), {}),
        (hidden(K.astype(int), -1), hidden(Y), {"nan_policy": "omit"}),
        (K, Y, {"sigma": hidden(1.0, 0)}),
        (K, hidden(Y), {"sigma": 1.0 - GAP}),
        (pd.Series(K, dtype="Int64").mask(GAP), Y, {"nan_policy": "omit"}),
        (K, [None if gap else y for gap, y in zip(GAP, Y, strict=True)], {"nan_policy": "omit"}),
    ],
)
def test_masked_and_missing_points_are_left_out(x, y, options):
    check(pl.curve_fit(line, x, y, START, **options), ~GAP)


def test_only_the_columns_that_the_model_reads_have_gaps():
    frame = FRAME.assign(k=np.where(GAP, np.nan, K))
    check(pl.curve_fit(lambda x, a, b: line(x.k, a, b), frame, Y, START, nan_policy="omit"), ~GAP)


def test_a_mask_does_not_hide_nan_elsewhere():
    with pytest.warns(pl.SolveWarning, match="NONFINITE"):
        pl.curve_fit(line, K, hidden(np.where(K == 5, np.nan, Y)), START)


@pytest.mark.parametrize(
    ("call", "error", "named"),
    [
        (lambda: pl.curve_fit(line, DATES, Y, START), TypeError, "`xdata`.*timedelta64"),
        (lambda: pl.curve_fit(line, DATES.astype(object), Y, START), TypeError, "`xdata`.*origin"),
        (lambda: pl.curve_fit(line, DATES - DATES[0], Y, START), TypeError, "`xdata`.*unit"),
        (lambda: pl.curve_fit(line, FRAME.name, Y, START), TypeError, "`xdata`.*astype"),
        (lambda: pl.curve_fit(lambda x, a: a * x.name, FRAME, Y, 1), TypeError, "`xdata`.*codes"),
        (lambda: pl.curve_fit(line, K, DATES, START), TypeError, "`ydata`"),
        (lambda: pl.curve_fit(line, K, [[1, 2], [3]], START), ValueError, "`ydata`"),
        (lambda: pl.curve_fit(line, K, Y, ["1", "2"]), TypeError, "`p0`"),
        (lambda: pl.curve_fit(line, K, Y, START, sigma=FRAME.name), TypeError, "`sigma`"),
        (lambda: pl.curve_fit(line, K, Y, START, sigma=np.ones((10, 10))), ValueError, "`sigma`"),
        (
            lambda: pl.curve_fit(line, K, Y, START, sigma=np.sqrt(K), nan_policy="omit"),
            ValueError,
            "`sigma`.*maximum",
        ),
        (lambda: pl.curve_fit(line, hidden(K)[:, None], Y, START), ValueError, "`xdata`.*axes"),
        (
            lambda: value(jnp.subtract, hidden(Y)),
            ValueError,
            "`args`.*mask",
        ),
        (lambda: pl.least_squares(jnp.subtract, 0.0, args=(DATES,)), TypeError, "`args`.*origin"),
        (lambda: pl.least_squares(lambda x: x - hidden(Y), 0.0), ValueError, "captured"),
        (lambda: pl.least_squares(lambda x: x - pd.Series(Y), 0.0), TypeError, "captured"),
        (lambda: pl.least_squares(jnp.sin, hidden(Y)), ValueError, "`x0`.*mask"),
        (lambda: pl.least_squares(jnp.sin, K, bounds=(DATES, 9)), TypeError, "`bounds`"),
        (lambda: pl.L1Norm(hidden(Y)), ValueError, "`weight`.*mask"),
        (lambda: pl.batch(jnp.sin)(hidden(Y)), ValueError, "nan_policy"),
        (lambda: pl.batch(jnp.sin)(DATES), TypeError, "`args`.*origin"),
    ],
)
def test_errors_name_the_argument_and_the_remedy(call, error, named):
    with pytest.raises(error, match=named):
        call()


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_a_fit_squares_large_integers(traced):
    def fit(x):
        return pl.curve_fit(lambda x, a, b: a * x**2 + b, x, 3e-10 * LARGE**2 + 1, [1e-10, 0])

    warning = pytest.warns(match="overflows") if traced else contextlib.nullcontext()
    with jax.enable_x64(False), warning:
        result = jax.block_until_ready(jax.jit(fit)(LARGE) if traced else fit(LARGE.tolist()))
    assert_allclose(result.x, [3e-10, 1], rtol=1e-5)


def test_integer_xdata_may_index_or_be_filled_in():
    def by_index(x, a, b):
        return line(jnp.asarray(K)[x], a, b)

    def filled_in(x, a, b):
        return jnp.zeros_like(x).at[:].set(line(x, a, b))

    for model in (by_index, filled_in):
        check(pl.curve_fit(model, np.arange(10), Y, START))


@pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
@pytest.mark.parametrize("epoch", [1_700_000_000, 1_700_000_000_000])
def test_epoch_times_get_a_warning_in_float32(epoch):
    times = epoch + np.arange(10)
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            pl.curve_fit(line, times, Y, START)
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            assert_allclose(pl.batch(lambda t: 1.0 * t)(times), times, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_standard_errors_at_extreme_scales_in_float32(scale):
    def peak(x, height, centre, width):
        return height * jnp.exp(-(((x - centre) / width) ** 2) / 2)

    x = np.linspace(5000, 5015, 60)
    y = np.asarray(peak(x, 3, 5007.2, 1.5)) + 0.1 * np.random.default_rng(0).normal(size=60)
    expected = np.sqrt(np.diag(scipy.optimize.curve_fit(peak, x, y, [2, 5007, 1])[1]))
    with jax.enable_x64(False):
        fit = pl.curve_fit(peak, x, scale * y, [2 * scale, 5007, 1])
    assert_allclose(fit.stderr, expected * [scale, 1, 1], rtol=2e-3)


@pytest.mark.slow
def test_two_peaks_of_a_neutron_spectrum():
    s = isis.two_peaks()
    fit = pl.curve_fit(s.model, s.x, s.y, s.start, sigma=s.sigma)
    assert fit.success
    assert_allclose(2 * fit.value, s.chi_square, atol=1e-4)
    _, covariance = scipy.optimize.curve_fit(s.model, s.x, s.y, fit.x, sigma=s.sigma)
    assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.slow
def test_twelve_peaks_of_a_neutron_spectrum():
    s = isis.twelve_peaks()
    fit = pl.curve_fit(s.model, s.x, s.y, s.start, sigma=s.sigma)
    assert_allclose(fit.chi_square, s.chi_square, atol=1e-3)


def test_results_that_the_first_release_pickled():
    old = pickle.loads((Path(__file__).parents[1] / "pickles/first_release.pickle").read_bytes())
    for result in old.values():
        assert "SUCCESS" in repr(result)
        assert result.counts.c >= result.steps > 0
        assert repr(pickle.loads(pickle.dumps(jax.tree.map(jnp.copy, result)))) == repr(result)
    assert old["solution"].history is None
    assert old["history"].history.value[0] == 4.5
    for name in ("solution", "history"):
        assert_allclose(pl.least_squares(lambda x: x**2 - 9, old[name]).x, 3)
    check(old["fit"])
    assert_allclose(pl.curve_fit(line, K, Y, old["fit"]).stderr, old["fit"].stderr)
    assert_allclose(old["minimum"].ineq_multipliers, 2)
    assert_allclose(pl.minimize(lambda x: x**2, old["minimum"], ineq=lambda x: x - 2).x, 2)


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['named'].names)"
    stored = (Path(__file__).parents[1] / "pickles/second_release.pickle").read_bytes()
    assert b"w[0]" in subprocess.check_output([sys.executable, "-c", script], input=stored)


def test_results_that_the_second_release_pickled():
    old = pickle.loads((Path(__file__).parents[1] / "pickles/second_release.pickle").read_bytes())
    for result in old.values():
        assert "SUCCESS" in repr(result)
        assert result.counts.c >= result.steps > 0
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
        assert repr(pickle.loads(pickle.dumps(jax.tree.map(jnp.copy, result)))) == repr(result)
    solution, named, minimum = old["solution"], old["named"], old["minimum"]
    assert solution.reached == 3 and solution.history.value[0] == 4.5
    assert_allclose(pl.least_squares(lambda x: {"r": x["root"] ** 2 - 9}, solution).x["root"], 3)
    check(old["fit"])
    assert named.names == ("w[0]", "w[1]", "c") and named.dof == 8
    assert named.fixed["c"] and named.at_bound["w"].tolist() == [False, True]
    assert_allclose([named.lower["w"], named.upper["w"]], [[2, 0.831], [2.032, 0.9]], atol=1e-3)
    assert_allclose([named.aic, named.bic, named.correlation[0, 1]], [-42.17, -41.56, -0.84], 0.01)
    assert_allclose(named.propagate(lambda p: p["w"])[1], named.stderr["w"])
    assert "deviance" in repr(old["counts"])
    assert_allclose([minimum.eq_multipliers, minimum.ineq_multipliers], [4, 2], rtol=1e-6)
    assert minimum.violation < 1e-9
    assert minimum.constraint_multipliers == () and solution.aux is None
