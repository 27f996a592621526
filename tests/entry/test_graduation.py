"""Redescending losses, and graduated non-convexity."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import proxlin_jax as pl
from benchmarks.problems import pose_graph
from benchmarks.problems.outliers import KINDS, line, spoilt_line

ROBUST = {"loss": "geman_mcclure", "graduated": True}
T, Y, TRUTH = spoilt_line("on one side", 0.6, 0)
IS_FALSE = np.arange(100) < 60
# Each with its first two derivatives, as SciPy takes a loss.
RHO = {
    "geman_mcclure": lambda z: np.array([z / (1 + z), (1 + z) ** -2, -2 * (1 + z) ** -3]),
    "tukey": lambda z: np.array([(1 - (v := np.maximum(1 - z, 0)) ** 3) / 3, v**2, -2 * v]),
}


def misfit(x, y):
    return line(T, *x) - y


def polished(loss, y=Y, f_scale=1.0):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(
        misfit, TRUTH, args=(y,), loss=RHO[loss], f_scale=f_scale, **tight
    )


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.slow(but=["tukey"])
def test_finds_a_line_among_more_outliers_than_inliers(loss):
    expected, options = polished(loss, f_scale=0.7), {"loss": loss, "f_scale": 0.7}
    assert pl.curve_fit(line, T, Y, [0, 10], **options).value > 1.2 * expected.cost
    fit = pl.curve_fit(line, T, Y, [0, 10], graduated=True, **options)
    assert_allclose(fit.x, expected.x, rtol=1e-6)
    assert_allclose(fit.value, expected.cost, rtol=1e-12)
    assert_array_equal(fit.outliers, IS_FALSE)
    assert "outliers: 60 of 100" in repr(pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize("loss", RHO)
def test_values_match_gtsam(loss):
    estimators = pytest.importorskip("gtsam").noiseModel.mEstimator
    theirs = {"tukey": estimators.Tukey, "geman_mcclure": estimators.GemanMcClure}[loss](0.7)
    for r in (1e-4, 0.3, 0.7, 0.71, 40.0):
        y = np.where(np.arange(100) == 0, r, 0)
        ours = pl.curve_fit(line, T, y, [0, 0], loss=loss, f_scale=0.7, bounds=(0, 0))
        assert_allclose(ours.value, theirs.loss(r), rtol=1e-7)


@pytest.mark.slow
def test_rounds_share_their_programs(compilations):
    def solve(y, **options):
        return pl.least_squares(misfit, [1, 1], args=(y,), history=True, **ROBUST, **options)

    found = solve(Y)
    assert len(compilations) == len(set(compilations))
    assert_allclose(found.history.value[found.steps], found.value)
    compilations.clear()
    # A code for "no reading" is an outlier like any other.
    assert_allclose(solve(np.where(np.arange(100) < 3, 1e30, Y)).x, found.x, rtol=1e-3)
    assert_array_equal(solve(Y - 1000, f_scale=0.5).outliers, IS_FALSE)
    assert not compilations
    with pytest.warns(pl.SolveWarning, match="NONFINITE"):
        solve(np.where(np.arange(100) == 70, np.nan, Y))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_finds_every_line_from_the_default_start(kind):
    for seed in range(8):
        t, y, truth = spoilt_line(kind, 0.6, seed)
        fit = pl.curve_fit(line, t, y, f_scale=0.3, **ROBUST)
        assert_allclose(line(t[60:], *fit.x), line(t[60:], *truth), atol=0.3)


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.slow(but=["tukey"])
def test_a_start_where_the_loss_is_flat_is_no_success(loss):
    gappy = np.ma.masked_array(Y + 1e9, np.arange(100) == 0)
    with pytest.warns(pl.SolveWarning, match="STALLED.*graduated=True"):
        pl.least_squares(misfit, [1, 1], args=(Y + 1e9,), loss=loss)
    with pytest.warns(pl.SolveWarning, match="STALLED.*graduated=True"):
        pl.curve_fit(line, T, gappy, loss=loss)
    assert_array_equal(
        pl.curve_fit(line, T, gappy, loss=loss, graduated=True).outliers[1:], IS_FALSE[1:]
    )


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def slope(y):
        found = pl.least_squares(misfit, [1, 1], args=(y,), **ROBUST)
        return found.x[0], found.outliers

    ys, step = np.stack([Y, Y + 0.3 * T]), 1e-3 * np.cos(np.arange(100))
    (slopes, outliers), gradients = jax.jit(jax.vmap(jax.value_and_grad(slope, has_aux=True)))(ys)
    assert_allclose(slopes, polished("geman_mcclure").x[0] + np.array([0, 0.3]), rtol=1e-6)
    assert_array_equal(outliers, [IS_FALSE] * 2)
    high, low = (polished("geman_mcclure", Y + s).x[0] for s in (step, -step))
    assert_allclose(gradients @ step, (high - low) / 2, rtol=1e-3)
    assert_allclose(jax.grad(slope, has_aux=True)(Y)[0], gradients[0], atol=1e-7)


@pytest.mark.slow
def test_blocks_in_a_pytree_with_an_exempt_part_and_bounds():
    points = np.array([[4.0, 4]] * 5 + [[-9, 2], [20, 7], [3, -30], [15, 15], [4, 30], [-20, -3]])

    def residual(x):
        return {"seen": jnp.exp(jnp.log(x["at"])) - points, "prior": 0.2 * (x["at"][None] - 9)}

    scales = {"seen": 1, "prior": np.inf}
    found = pl.least_squares(
        residual, {"at": -np.ones(2)}, bounds=(1, 50), f_scale=scales, loss_axis=1, **ROBUST
    )

    def cost(x):
        z = np.sum((x - points) ** 2, axis=1)
        return (np.sum(z / (1 + z)) + 0.04 * np.sum((x - 9) ** 2)) / 2

    expected = scipy.optimize.minimize(cost, [4, 4], method="Nelder-Mead", tol=1e-10)
    assert_allclose(found.x["at"], expected.x, rtol=1e-6)
    assert_allclose(found.value, expected.fun, rtol=1e-12)
    assert_array_equal(found.outliers["seen"], np.arange(11) >= 5)
    assert_array_equal(found.outliers["prior"], [False])
    assert "outliers     6 of 12" in repr(found)


@pytest.mark.slow
def test_data_sets_keep_their_shapes_and_a_gap_is_no_outlier():
    def model(t, slope, intercept):
        return {"b": line(t[:70], slope, intercept), "a": line(t[70:], slope, intercept)}

    y = {"b": np.ma.masked_array(Y[:70], np.arange(70) == 0), "a": Y[70:]}
    fit = pl.curve_fit(model, T, y, f_scale=np.full(100, 0.7), **ROBUST)
    assert_array_equal(fit.outliers["b"], IS_FALSE[:70] & (np.arange(70) > 0))
    assert_array_equal(fit.outliers["a"], IS_FALSE[70:])
    same = pl.curve_fit(line, T[1:], Y[1:], fit.x, loss="geman_mcclure", f_scale=0.7)
    assert_allclose(fit.stderr, same.stderr, rtol=1e-5)


@pytest.mark.slow
def test_a_pose_graph_with_false_closures_from_its_odometry():
    start, graph = pose_graph.load(400)
    clean = pl.least_squares(pose_graph.residual, start, args=(graph,), sparse=True)
    spoilt = pose_graph.with_false_closures(graph, 60)
    options = {"args": (spoilt,), "sparse": True, "loss_axis": 1}
    found = pl.least_squares(pose_graph.residual, start, **options, **ROBUST)
    assert np.sqrt(np.sum((found.x - clean.x)[:, :2] ** 2) / len(start)) < 0.1
    assert_array_equal(np.flatnonzero(found.outliers), len(graph.i) + np.arange(60))


@pytest.mark.slow
def test_a_rotation_from_mostly_false_matches():
    so3, rng = pytest.importorskip("jaxlie").SO3, np.random.default_rng(0)
    truth, points = Rotation.from_rotvec([2, -1, 1.5]), rng.normal(size=(40, 3))
    seen = np.concatenate([rng.normal(size=(28, 3)), truth.apply(points[28:])])
    found = pl.least_squares(
        lambda turn: turn @ points - seen, so3.identity(), f_scale=0.01, loss_axis=1, **ROBUST
    )
    assert_allclose(found.x.as_matrix(), truth.as_matrix(), atol=1e-5)
    assert_array_equal(found.outliers, np.arange(40) < 28)


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "l1", "linf", "poisson"])
def test_a_convex_loss_is_refused(loss):
    with pytest.raises(ValueError, match="`graduated=True` needs a nonconvex `loss`"):
        pl.curve_fit(line, T, abs(Y), loss=loss, graduated=True)


@pytest.mark.parametrize(
    "options",
    [{"graduated": "yes"}, {"f_scale": {"a": 1}}, {"f_scale": np.ones(3)}, {"f_scale": np.nan}],
)
def test_names_what_it_cannot_read(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        pl.least_squares(misfit, [1, 1], args=(Y,), **ROBUST | options)
