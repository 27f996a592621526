"""Counts against iminuit, and errors in x against ODRPACK."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import kl_div

import proxlin_jax as pl
from benchmarks.problems import isis

T = np.linspace(-40, 40, 161)


def peak(t, height, width, floor, xp=jnp):
    return height * xp.exp(-((t / width) ** 2) / 2) + floor


@pytest.mark.slow
def test_muon_counts_agree_with_iminuit():
    def decay(t, a, k, b, xp=jnp):
        return a * xp.exp(-k * (t - 20)) + b

    t, y = isis.muon_counts()
    fit = pl.curve_fit(decay, t, y, [5, 1, 0.3], loss="poisson", profile=0.682689492)
    assert_allclose(fit.x, [6.26352, 0.438148, 0.349701], rtol=1e-4)
    assert_allclose([2 * fit.value, fit.chi_square], 962.8317, rtol=1e-7)
    peer = iminuit.Minuit(lambda p: 2 * kl_div(y, decay(t, *p, np)).sum(), [6, 0.4, 0.3])
    peer.tol = 1e-6
    peer.migrad().hesse().minos()
    assert_allclose(fit.covariance, peer.covariance, rtol=2e-3)
    assert_allclose(fit.lower - fit.x, [e.lower for e in peer.merrors.values()], rtol=1e-3)
    assert_allclose(fit.upper - fit.x, [e.upper for e in peer.merrors.values()], rtol=1e-3)
    assert "deviance / dof" in repr(fit)


@pytest.mark.parametrize("options", [{"fixed": [2]}, {"bounds": (0, np.inf)}, {}])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_mean_that_reaches_zero(options, seed):
    y = np.random.default_rng(seed).poisson(peak(T, 30, 1, 0, np))
    start = [10, 2, 0 if "fixed" in options else 1]
    fit = pl.curve_fit(peak, T, y, start, loss="poisson", **options)
    expected = scipy.optimize.minimize(
        lambda p: kl_div(y, peak(T, *p, 0, np)).sum(), [30, 1], method="Nelder-Mead", tol=1e-10
    )
    assert_allclose(np.abs(fit.x), [*expected.x, 0], rtol=1e-4, atol=1e-5)
    assert_allclose(fit.value, expected.fun, atol=1e-3)
    assert np.all(np.isfinite(fit.stderr))


def test_counts_where_the_model_is_zero_are_no_success():
    y = np.random.default_rng(0).poisson(peak(T, 30, 1, 0, np)) + (T == 40)
    with pytest.warns(pl.SolveWarning):
        fit = pl.curve_fit(lambda t, a, b: peak(t, a, b, 0) * (t < 9), T, y, loss="poisson")
    assert fit.value == np.inf


def wave(x, a, b, xp=jnp):
    return a * xp.sin(b * x) if x.ndim == 1 else a * xp.sin(b * x[0]) * xp.exp(x[1] / 5)


def measured(shape):
    rng = np.random.default_rng(2)
    x, sigma_x = rng.uniform(0, 4, shape), rng.uniform(0.03, 0.1, shape)
    y = wave(x, 2, 1.5, np) + 0.1 * rng.normal(size=shape[-1])
    return x + sigma_x * rng.normal(size=shape), y, sigma_x


@pytest.mark.parametrize("shape", [(40,), (2, 40)])
@pytest.mark.slow
def test_errors_in_x_agree_with_odrpack(shape):
    x, y, sigma_x = measured(shape)
    fit = pl.curve_fit(wave, x, y, [1.5, 1.4], sigma=0.1, sigma_x=sigma_x)
    weights = {"weight_x": sigma_x**-2, "weight_y": 100.0, "sstol": 1e-14, "diff_scheme": "central"}
    peer = odrpack.odr_fit(lambda x, p: wave(x, *p, np), x, y, np.array([1.5, 1.4]), **weights)
    assert_allclose(fit.x, peer.beta, rtol=1e-6)
    assert_allclose(fit.stderr, peer.sd_beta, rtol=1e-4)
    assert_allclose(fit.chi_square, peer.sum_square, rtol=1e-9)


def line(x, a, b):
    return a * x + b


FALLING = np.arange(1.0, 9), np.array([37.2, 33.8, 31.1, 28.3, 24.9, 22.0, 18.8, 16.1])


@pytest.mark.parametrize("how", ["eager", "starts", "jit"])
@pytest.mark.slow(but=["eager"])
def test_a_falling_line_from_a_rising_start(how):
    def fitted(y):
        starts = 2 if how == "starts" else None
        return pl.curve_fit(line, FALLING[0], y, sigma=0.2, sigma_x=0.2, starts=starts)

    fit = (jax.jit(fitted) if how == "jit" else fitted)(FALLING[1])
    assert fit.success
    assert_allclose(fit.x[0], -3.01826, atol=1e-5)
    assert_allclose([fit.stderr[0], fit.chi_square], [0.0298, 0.5525], atol=1e-4)


def test_an_exact_y_gets_a_remedy_that_works():
    x, y = FALLING
    with pytest.raises(ValueError, match=r"`sigma` must be positive.*exact `y`"):
        pl.curve_fit(line, x, y, sigma=0, sigma_x=0.2)
    fit = pl.curve_fit(line, x, y, sigma=0.6e-3, sigma_x=0.2)
    assert_allclose(1 / fit.x[0], np.polyfit(y, x, 1)[0], rtol=1e-7)


def responses(x, a, b, xp=jnp):
    u, v = (x, x) if x.ndim == 1 else x
    return xp.stack([a * xp.sin(b * u) + v, a * xp.exp(-b * v / 3) + u * u / 4])


@pytest.mark.parametrize("shape", [(40,), (2, 40)])
@pytest.mark.slow
def test_several_responses_agree_with_odrpack(shape):
    x, _, sigma_x = measured(shape)
    rng, sigma = np.random.default_rng(3), np.array([[0.1], [0.05]])
    y = responses(x + sigma_x * rng.normal(size=shape), 2, 1.5, np)
    y += sigma * rng.normal(size=y.shape)
    options = {"sigma": sigma, "absolute_sigma": True, "nan_policy": "omit"}
    gap = np.where(np.arange(40) == 0, np.nan, x)
    fit = pl.curve_fit(responses, gap, y, [1.5, 1.4], sigma_x=sigma_x, **options)
    weights = {"weight_x": sigma_x[..., 1:] ** -2, "weight_y": sigma.ravel() ** -2}
    peer = odrpack.odr_fit(
        lambda x, p: responses(x, *p, np),
        *(x[..., 1:].copy(), y[:, 1:].copy(), np.array([1.5, 1.4])),
        **weights | {"sstol": 1e-14, "diff_scheme": "central"},
    )
    assert_allclose(fit.x, peer.beta, rtol=1e-6)
    assert_allclose(fit.covariance, peer.cov_beta, rtol=1e-4)
    assert_allclose([fit.chi_square, fit.dof], [peer.sum_square, 2 * 39 - 2], rtol=1e-9)
    with pytest.raises(ValueError, match="`loss='huber'` does not go with"):
        pl.curve_fit(responses, x, y, [1.5, 1.4], sigma_x=sigma_x, loss="huber")


def by_name(x, a, b):
    return wave(jnp.stack([x["v"], x["u"]]), a, b)


def by_column(x, a, b):
    return wave(x.T, a, b)


def frame(rows, labels="vu"):
    return pd.DataFrame(dict(zip(labels, rows, strict=True)))


TABLES = {
    "frames": lambda x, s: (by_name, frame(x), frame(s)[["u", "v"]]),
    "other labels": lambda x, s: (by_name, frame(x), frame(s, ["dv", "du"])),
    "unused column": lambda x, s: (by_name, frame(x).assign(w=np.nan), frame(s).assign(w=1)),
    "dictionary": lambda x, s: (by_name, {"v": x[0], "u": x[1]}, frame(s)),
    "matrix": lambda x, s: (by_column, frame(x), frame(s)[["u", "v"]]),
    "arrays": lambda x, s: (by_column, x.T, s.T),
    "rows": lambda x, s: (wave, x, frame(s)),
}


@pytest.mark.parametrize("form", TABLES.values(), ids=TABLES)
@pytest.mark.slow
def test_errors_in_x_as_a_table(form):
    x, y, sigma_x = measured((2, 40))
    expected = pl.curve_fit(wave, x, y, [1.5, 1.4], sigma=0.1, sigma_x=sigma_x)
    model, x, sigma_x = form(x, sigma_x)
    fit = pl.curve_fit(model, x, y, [1.5, 1.4], sigma=0.1, sigma_x=sigma_x)
    assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-7)


@pytest.mark.slow
def test_rows_that_do_not_mix_are_separate_points():
    x, y, sigma_x = measured((40,))
    x[3], options = np.nan, {"p0": [1, 1], "sigma": 0.1, "nan_policy": "omit"}
    expected = pl.curve_fit(line, x, y, sigma_x=sigma_x, **options)
    x, y, sigma_x = (a.reshape(2, 20) for a in (x, y, sigma_x))
    assert_allclose(pl.curve_fit(line, x, y, sigma_x=sigma_x, **options).x, expected.x, rtol=1e-7)


def test_errors_in_x_need_a_pointwise_model():
    x, y, _ = measured((40,))
    with pytest.raises(ValueError, match="own point"):
        pl.curve_fit(lambda x, a, b: a * (x - x.mean()) + b, x, y, sigma_x=0.1)


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.slow
def test_derivatives_with_the_options_combined(counted):
    x, y, sigma_x = measured((40,))
    options = {"loss": "poisson", "profile": 0.9} if counted else {"sigma": 0.1, "sigma_x": sigma_x}
    options |= {"fixed": ["c"], "nan_policy": "omit"}
    y = np.maximum(np.round(y + 1.5), 0) if counted else y

    def results(s):
        start = {"a": 1.5, "b": 1.4, "c": s + 2 * counted}
        data = jnp.where(np.arange(40) == 5, np.nan, y * (1 + s * x))
        fit = pl.curve_fit(lambda x, a, b, c: wave(x, a, b) + c, x, data, start, **options)
        more = [fit.stderr["a"], fit.lower["a"], fit.upper["b"]] if counted else [fit.x["a"]]
        return jnp.array([fit.x["b"], *more])

    # One program gives the values, for differences, and the derivatives.
    both = jax.jit(jax.jacrev(lambda s: (results(s),) * 2, has_aux=True))
    assert_allclose(both(0.0)[0], (both(1e-4)[1] - both(-1e-4)[1]) / 2e-4, rtol=1e-3)
