"""Named parameters, several data sets, and what a fit reports, against lmfit and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from benchmarks.problems import isis
from proxlin_jax._fitting.profile import critical_value
from proxlin_jax._fitting.report import rounded

T = np.linspace(0, 5, 30)
Y = 5 * np.exp(-0.8 * T) + 1 + 0.1 * np.random.default_rng(0).normal(size=T.size)
START = {"floor": 0.5, "height": 4, "rate": 1}


def decay(t, height, rate, floor, xp=jnp):
    return height * xp.exp(-rate * t) + floor


def model(t, height, rate, floor):
    return decay(t, height, rate, floor)


def peer(*fixed):
    curve = lmfit.Model(lambda t, height, rate, floor: decay(t, height, rate, floor, np))
    start = {name: {"value": value, "vary": name not in fixed} for name, value in START.items()}
    return curve.fit(Y, curve.make_params(**start), t=T, fit_kws={"ftol": 1e-14, "xtol": 1e-14})


@pytest.mark.parametrize("fixed", [(), ("rate",)])
@pytest.mark.slow(but=["fixed0"])
def test_statistics_agree_with_lmfit(fixed):
    fit, expected = pl.curve_fit(model, T, Y, START, fixed=fixed), peer(*fixed)
    assert fit.names == ("height", "rate", "floor")
    for name, parameter in expected.params.items():
        assert_allclose(fit.x[name], parameter.value, rtol=1e-6)
        assert_allclose(fit.stderr[name], parameter.stderr, rtol=1e-4)
        assert fit.fixed[name] == (name in fixed)
    assert_allclose(
        [fit.chi_square, fit.dof, fit.reduced_chi_square, fit.aic, fit.bic],
        [expected.chisqr, expected.nfree, expected.redchi, expected.aic, expected.bic],
    )
    assert_allclose(fit.correlation[0, 2], expected.params["height"].correl["floor"], rtol=1e-4)
    curve, error = fit.propagate(lambda p: model(T, **p))
    assert_allclose(curve, expected.best_fit, rtol=1e-6)
    t = scipy.stats.t.ppf(0.975, expected.nfree)
    assert_allclose(t * error, expected.eval_uncertainty(sigma=0.95), rtol=1e-3)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_profile_agrees_with_lmfit():
    fit = pl.curve_fit(model, T, Y, START, profile=0.95)
    for name, (lower, _, upper) in peer().conf_interval(sigmas=[0.95]).items():
        assert_allclose([fit.lower[name], fit.upper[name]], [lower[1], upper[1]], rtol=1e-4)


@pytest.mark.slow
def test_profile_ends_that_are_never_reached():
    def saturation(t, top, half):
        return top * t / (half + t)

    # These data are nearly a line through 0, which the model reaches only at infinity.
    y = T / (1 + T / 90) + 2 * (Y - decay(T, 5, 0.8, 1, np))
    fit = pl.curve_fit(saturation, T, y, [9, 9], bounds=(0, [np.inf, np.inf]), profile=0.999)
    assert np.all((fit.lower > 0) & (fit.lower < fit.x)) and np.all(fit.upper == np.inf)
    bounded = pl.curve_fit(saturation, T, y, [9, 9], bounds=(0, [np.inf, 5e4]), profile=0.999)
    assert bounded.upper[1] == 5e4 and bounded.x[0] < bounded.upper[0] < 1e5


@pytest.mark.parametrize("shift", [0, 100])
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow(but=["True-0"])
def test_a_profile_does_not_jump_a_pole(x64, shift):
    x, y = np.array([0.5, 1, 2, 3, 4, 6, 8, 10]), [0.19, 0.24, 0.56, 0.54, 1.45, 1.84, 2.06, 2.62]
    with jax.enable_x64(x64):
        fit = pl.curve_fit(
            lambda x, v, k: v * x[0] / (k + x[1]), (x, x - shift), y, [5, 5 + shift], profile=0.95
        )
    assert_allclose(
        np.array(fit.lower) - [0, shift], [4.51393, 9.52625], rtol=1e-5 if x64 else 1e-3
    )
    assert_array_equal(fit.upper, np.inf)


def test_critical_values():
    level, freedom = np.meshgrid([0.1, 0.6827, 0.95, 0.9999], [1, 2, 3, 4, 7, 30, 1e4, np.inf])
    expected = scipy.stats.t.ppf((1 + level) / 2, freedom)
    assert_allclose(jax.jit(critical_value)(level, freedom), expected, rtol=1e-4)


@pytest.mark.slow
def test_arrays_positions_and_bounds_by_name():
    def packed(t, shape, floor):
        return model(t, *shape, floor)

    bounds = {"shape": (0, [np.inf, 0.7])}
    fit = pl.curve_fit(packed, T, Y, {"shape": [4, 0.5], "floor": 1}, bounds=bounds, fixed="floor")
    assert fit.names == ("shape[0]", "shape[1]", "floor")
    assert_array_equal(fit.at_bound["shape"], [False, True])
    assert "at a bound" in repr(fit).splitlines()[3] and "fixed" in repr(fit).splitlines()[4]
    assert "<td>shape[1]</td>" in fit._repr_html_()
    other = pl.curve_fit(model, T, Y, [4, 0.5, 1], bounds=(0, [np.inf, 0.7, 0.5]), fixed=[-1])
    assert_allclose(other.x, [*fit.x["shape"], 1])
    assert_allclose(other.covariance, fit.covariance)
    assert_allclose(pl.curve_fit(model, T, Y).x, scipy.optimize.curve_fit(model, T, Y)[0], 1e-5)


def test_a_fixed_parameter_is_not_differentiated():
    fit = pl.curve_fit(lambda t, a, b, n: a * (t - 9) ** n + b, T, Y, [1, 1, 2], fixed=["n"])
    assert_allclose(fit.x[:2], np.polyfit((T - 9) ** 2, Y, 1))
    assert np.isfinite(fit.propagate(lambda p: p[0] * 2 ** p[2])[1])


def test_undetermined_parameters():
    fit = pl.curve_fit(lambda t, a, b, c: (a + b) * t + c, T, Y)
    assert_array_equal(fit.undetermined, [True, True, False])
    assert fit.dof == T.size - 2 and repr(fit).count("undetermined") == 2
    assert_allclose(fit.propagate(lambda p: p[1:])[1], [np.inf, fit.stderr[2]])


def test_the_report_marks_a_frequency_that_collapses():
    def wave(t, amplitude, frequency, offset):
        return amplitude * jnp.sin(frequency * t) + offset

    # These data bend upward, so the best sine is the limit of ever slower ones.
    y = T + 0.01 * T**3
    fit = pl.curve_fit(wave, T, y, [9, 0.1, 0], bounds={"frequency": (1e-4, None)})
    amplitude, frequency, offset = repr(fit).splitlines()[2:5]
    assert "nearly undetermined" in amplitude and "bound" in frequency and len(offset.split()) == 3
    assert_allclose(float(amplitude.split()[1]), fit.x[0], rtol=5e-3)
    assert not fit.fixed.any() and not fit.at_bound[0]


@pytest.mark.parametrize("start", [0, 1])
def test_a_well_measured_zero_has_no_mark_and_a_finite_interval(start):
    t = T - T.mean()
    fit = pl.curve_fit(lambda t, a, b: a * t + b, t, t + Y - Y[::-1], [1, start], profile=0.95)
    assert abs(fit.x[1]) < 1e-9 and "undetermined" not in repr(fit)
    reach = scipy.stats.t.ppf(0.975, 28) * fit.stderr
    assert_allclose([fit.x - fit.lower, fit.upper - fit.x], [reach, reach], rtol=1e-4)


def test_new_names_and_lengths_compile_only_the_model(compilations):
    pl.curve_fit(model, T, Y, START, fixed=["floor"])
    compilations.clear()
    fit = pl.curve_fit(
        lambda t, a, b, c: a / (b + t) + c, T[1:], Y[1:], {"a": 1, "b": 1, "c": 0}, fixed=2
    )
    assert "fixed" in repr(fit) and len(compilations) == 1


def test_data_sets_with_their_own_gaps_and_deviations():
    def both(t, height, rate, floor):
        return {"a": model(t["a"], height, rate, floor), "b": model(t["b"], height, rate, floor)}

    t, sigma = np.where(np.arange(30) == 3, np.nan, T), np.r_[np.full(12, 0.1), np.full(18, 0.3)]
    expected = pl.curve_fit(model, t, Y, START, sigma=sigma, nan_policy="omit")
    x, y = ({"b": a[12:], "a": a[:12]} for a in (t, Y))
    sigmas = {"a": 0.1, "b": 0.09 * np.eye(18)}
    fit = pl.curve_fit(both, x, y, START, sigma=sigmas, nan_policy="omit")
    assert_allclose(fit.covariance, expected.covariance, rtol=1e-6)
    assert fit.dof == expected.dof == 26


@pytest.mark.slow
def test_four_muon_detectors_share_a_frequency():
    def precession(t, f, damping, b, a, phase):
        return {
            name: b[k]
            + a[k] * jnp.exp(-((damping * x) ** 2)) * jnp.cos(2 * np.pi * f * x + phase[k])
            for k, (name, x) in enumerate(t.items())
        }

    t, y, sigma = isis.muon_asymmetries()
    start = {"f": 1, "damping": 0.2, "b": [0] * 4, "a": [0.2] * 4, "phase": [0] * 4}
    fit = pl.curve_fit(precession, t, y, start, sigma=sigma, absolute_sigma=True)
    assert_allclose(fit.chi_square, 4503.3673, rtol=1e-7)
    assert_allclose([fit.x["f"], fit.stderr["f"]], [1.366299, 0.000058], atol=1e-6)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235"),
        (12345.6, 230, "12350"),
        (3.7123e-8, 1e-10, "3.712e-08"),
        (-1.2345e12, 4e23, "-1.23e+12"),
        (1.2345e-5, 9e9, "1.23e-05"),
        (2.345678, 5e4, "2.35"),
        (-0.0, 1, "0"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert rounded(value, error) == text


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"p0": {"height": 1, "rate": 1}}, "'floor'"),
        ({"p0": START | {"speed": 1}}, "'speed'"),
        ({"p0": START | {"rate": np.nan}}, "'rate'"),
        ({"fixed": ["speed"]}, "'speed'"),
        ({"fixed": [0, 1, 2]}, "nothing to fit"),
        ({"bounds": {"rate": (2, 1)}}, "'rate'"),
        ({"bounds": {"rate": 2}}, "'rate'"),
        ({"bounds": {"rate": ([0, 0], 1)}}, "'rate'"),
        ({"ydata": {"a": Y}}, "keys of `ydata`"),
        ({"ydata": {"a": Y}, "sigma": {"b": 1}}, "`sigma` must match"),
        ({"ydata": {"a": Y}, "sigma_x": 1}, "does not go with"),
        ({"ydata": Y - 2, "loss": "poisson"}, "negative"),
        ({"sigma": 1, "loss": "poisson"}, "does not go with"),
        ({"sigma_x": -1}, "`sigma_x`"),
        ({"profile": 95}, "between 0 and 1"),
        ({"profile": 0.9, "loss": "linf"}, "does not go with"),
        ({"starts": 0}, "`starts`"),
    ],
)
def test_errors_name_the_cause(options, text):
    with pytest.raises(ValueError, match=text):
        pl.curve_fit(model, T, **{"ydata": Y, "p0": START} | options)


@pytest.mark.parametrize("loss", ["linear", "poisson", "huber"])
@pytest.mark.slow
def test_intervals_cover_as_often_as_they_should(loss):
    rng, count, truth = np.random.default_rng(1), 250, np.array([20, 0.8, 2])
    mean = decay(T, *truth, np)

    def simulate(level):
        noise = rng.standard_t(3, T.size) if loss == "huber" else rng.normal(size=T.size)
        y = rng.poisson(mean) if loss == "poisson" else mean + 0.5 * noise
        return pl.curve_fit(model, T, y, truth, loss=loss, f_scale=0.7, profile=level)

    for level in (0.68, 0.95):
        fits = jax.tree.map(lambda *a: np.stack(a), *(simulate(level) for _ in range(count)))
        reach = scipy.stats.norm.ppf((1 + level) / 2) * fits.stderr
        for hits in (abs(fits.x - truth) < reach, (fits.lower < truth) & (truth < fits.upper)):
            assert_allclose(hits.mean(), level, atol=2.5 * np.sqrt(level * (1 - level) / count))
    assert "250 SUCCESS" in repr(fits) and len(repr(fits).splitlines()) == 6
    assert_allclose(fits.propagate(lambda p: p[1])[1], fits.stderr[:, 1], rtol=1e-6)
