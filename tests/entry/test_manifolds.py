"""Unknowns on manifolds, against closed forms, SciPy and finite differences."""

import dataclasses
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import proxlin_jax as pl
from benchmarks.problems import poses, sphere

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(12, 3))
NOISE = 0.05 * RNG.normal(size=(12, 3))
TURN = Rotation.from_rotvec([1.0, -2.0, 0.5])
SEEN = TURN.apply(POINTS) + NOISE


@dataclasses.dataclass
class Shares(pl.Manifold):
    p: jax.Array

    @property
    def tangent_shape(self):
        return (self.p.size - 1,)

    def retract(self, tangent):
        p = self.p * jnp.exp(jnp.append(tangent, 0))
        return Shares(p / p.sum())


def alignment(pose, seen):
    return pose @ jnp.asarray(POINTS[:, : pose.space_dim]) - seen


def kabsch(points, seen):
    """Return the rotation matrix that takes the points nearest to those seen."""
    u, _, vt = np.linalg.svd(seen.T @ points)
    u[:, -1] *= np.linalg.det(u @ vt)
    return u @ vt


def best_rotation(seen):
    return pl.least_squares(alignment, jaxlie.SO3.identity(), args=(seen,)).x.as_matrix()


@pytest.mark.slow(but=["SE3"])
@pytest.mark.parametrize("group", [jaxlie.SO2, jaxlie.SE2, jaxlie.SO3, jaxlie.SE3])
def test_each_group_finds_the_alignment_of_kabsch(group):
    size, shifts = group.space_dim, hasattr(group, "translation")
    points, seen = POINTS[:, :size], SEEN[:, :size] + 1e3 * shifts
    solution = pl.least_squares(alignment, group.identity(), args=(seen,))
    assert solution.success and type(solution.x) is group
    turn = kabsch(points - shifts * points.mean(0), seen - shifts * seen.mean(0))
    np.testing.assert_allclose(solution.x.as_matrix()[:size, :size], turn, atol=1e-7)
    np.testing.assert_allclose(solution.x.normalize().parameters(), solution.x.parameters())
    assert group.__name__ in repr(solution)
    assert type(pickle.loads(pickle.dumps(solution)).x) is group


@given(st.integers(0, 10**6))
def test_any_rotation_is_found_from_any_start_of_any_norm(seed):
    rng = np.random.default_rng(seed)
    seen = Rotation.random(rng=rng).apply(POINTS) + NOISE
    start = jaxlie.SO3(jnp.asarray(rng.normal(size=4) * 10 ** rng.uniform(-2, 2)))
    solution = pl.least_squares(alignment, start, args=(seen,))
    assert solution.success
    np.testing.assert_allclose(solution.x.as_matrix(), kabsch(POINTS, seen), atol=1e-7)


def test_a_half_turn_from_the_start_is_a_maximum_and_is_left():
    seen = POINTS * [-1, -1, 1]
    np.testing.assert_allclose(best_rotation(seen), np.diag([-1, -1, 1]), atol=1e-7)


@pytest.mark.parametrize("start", [[1, 0, 0], [-3, -4, -12], [-3, -4, -12.001], [0, 0, -1e-200]])
def test_a_unit_vector_reaches_even_the_opposite_of_its_start(start):
    solution = pl.least_squares(lambda n: n.vector - jnp.array([3, 4, 12]), pl.UnitVector(start))
    assert solution.success
    np.testing.assert_allclose(solution.x.vector, np.array([3, 4, 12]) / 13, atol=1e-7)


def test_a_start_that_is_no_direction_fails():
    with pytest.warns(pl.SolveWarning, match="NONFINITE"):
        pl.least_squares(lambda n: n.vector - jnp.array([3, 4, 12]), pl.UnitVector([0, 0, 0]))


def test_a_users_manifold_is_trusted_only_near_its_anchor():
    target = jnp.array([0.3, 0.9, 0.1])
    for start in ([1 / 3, 1 / 3, 1 / 3], [0.998, 0.001, 0.001]):
        solution = pl.least_squares(lambda s: s.p - target, Shares(jnp.array(start)))
        assert solution.success or solution.x.p[2] < 1e-6
        np.testing.assert_allclose(solution.x.p, [0.2, 0.8, 0], atol=1e-4)


@pytest.mark.slow
def test_manifolds_mix_with_bounded_unknowns():
    def misfit(x):
        return x["scale"] * alignment(x["turn"], 0) - 3 * SEEN, x["up"].vector - jnp.eye(2, 3) * 2

    start = {"turn": jaxlie.SO3.identity(), "scale": 1.0, "up": pl.UnitVector(np.ones((2, 3)))}
    upper = {"turn": None, "scale": 2.0, "up": None}
    solution = pl.least_squares(misfit, start, bounds=(-np.inf, upper), history=True)
    assert solution.success and solution.x["scale"] == 2
    np.testing.assert_allclose(solution.x["turn"].as_matrix(), kabsch(POINTS, SEEN), atol=1e-7)
    np.testing.assert_allclose(solution.x["up"].vector, np.eye(2, 3), atol=1e-6)
    again = pl.solve(misfit, solution, pl.SquaredL2(), {**upper, "scale": pl.Box(0, 2)})
    assert again.success and again.steps <= 2


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["l1", "cauchy"])
def test_robust_losses_ignore_a_false_match(loss):
    seen = TURN.apply(POINTS) + 30 * (np.arange(12) == 0)[:, None]
    solution = pl.least_squares(alignment, jaxlie.SO3.identity(), args=(seen,), loss=loss)
    assert solution.success
    error = np.abs(solution.x.as_matrix() - TURN.as_matrix()).max()
    assert error < (1e-9 if loss == "l1" else 0.02)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_the_closed_form():
    seen = np.stack([turn.apply(POINTS) + NOISE for turn in Rotation.random(5, rng=1)])
    found = jax.jit(jax.vmap(best_rotation))(seen)
    np.testing.assert_allclose(found, [kabsch(POINTS, each) for each in seen], atol=1e-7)


@pytest.mark.slow(but=["plain"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_gradient_agrees_with_differences_of_the_closed_form(wrap):
    gradient = wrap(jax.grad(lambda seen: best_rotation(seen)[0, 1]))(SEEN)
    ahead, behind = (kabsch(POINTS, SEEN + sign * 1e-4 * NOISE)[0, 1] for sign in (1, -1))
    np.testing.assert_allclose(np.sum(gradient * NOISE), (ahead - behind) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        found = best_rotation(SEEN.astype(np.float32))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, kabsch(POINTS, SEEN), atol=1e-4)


@pytest.mark.slow
def test_minimize_finds_an_eigenvector_with_a_constraint():
    matrix = POINTS.T @ POINTS
    values, vectors = np.linalg.eigh(matrix)

    def second(matrix):
        def objective(n):
            return n.vector @ matrix @ n.vector

        start = pl.UnitVector([1, 1, 1])
        return pl.minimize(objective, start, eq=lambda n: n.vector @ vectors[:, 0])

    result = second(matrix)
    assert result.success
    np.testing.assert_allclose(result.value, values[1])
    gradient = jax.grad(lambda matrix: second(matrix).value)(matrix)
    np.testing.assert_allclose(gradient, np.outer(vectors[:, 1], vectors[:, 1]), atol=1e-6)


@pytest.mark.slow
def test_starts_are_scattered_on_the_manifold():
    def wells(turn):
        angle = turn.as_radians()
        return jnp.stack([jnp.sin(2 * angle), 0.3 * jnp.cos(angle / 2)])

    start = jaxlie.SO2.from_radians(0.1)
    assert pl.least_squares(wells, start).value > 0.04
    assert pl.least_squares(wells, start, starts=16).value < 1e-12


@pytest.mark.slow
def test_a_finite_sum_takes_a_group():
    terms = pl.FiniteSum(lambda turn, point, seen: turn @ point - seen)
    solution = pl.solve(terms, jaxlie.SO3.identity(), pl.SquaredL2(), args=(POINTS, SEEN))
    np.testing.assert_allclose(solution.x.as_matrix(), kabsch(POINTS, SEEN), atol=1e-7)


@pytest.mark.slow
def test_an_ordinary_unknown_that_runs_off_is_named():
    def misfit(x):
        return x["n"].vector - jnp.array([0.6, 0.9]), 1 + 1 / x["far"]

    with pytest.warns(pl.SolveWarning, match="ran off.*far"):
        pl.least_squares(misfit, {"n": pl.UnitVector([1, 0]), "far": 1.0})


def test_covariance_keeps_its_shape_and_gives_a_tangents():
    best = jaxlie.SO3.from_matrix(kabsch(POINTS, SEEN))
    tangent = pl.covariance(alignment, best, args=(SEEN,), of=lambda r: (best.inverse() @ r).log())
    inertia = np.sum(POINTS**2) * np.eye(3) - POINTS.T @ POINTS
    np.testing.assert_allclose(tangent, np.linalg.inv(inertia), atol=1e-12)
    whole = pl.covariance(alignment, best, args=(SEEN,))
    assert whole.shape == (4, 4)
    np.testing.assert_allclose(whole @ best.wxyz, 0, atol=1e-12)
    np.testing.assert_allclose(4 * np.trace(whole), np.trace(tangent))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: pl.least_squares(lambda x: x[1], x, bounds=(0, 1)),
        lambda x: pl.least_squares(lambda x: x[1], x, bounds=((0, 0), None)),
        lambda x: pl.minimize(lambda x: x[1], x, bounds=(0, None)),
        lambda x: pl.solve(lambda x: x[1], x, pl.L1Norm(), pl.L1Norm()),
        lambda x: pl.solve(lambda x: x[1], x, pl.L1Norm(), (pl.NonNegative(), None)),
    ],
)
def test_a_bound_or_a_g_on_a_manifold_is_an_error(call):
    for point in (jaxlie.SE3.identity(), pl.UnitVector([1, 0])):
        with pytest.raises(ValueError, match=f"{type(point).__name__}, which lies on a manifold"):
            call((point, 1.0))


def test_a_faulty_manifold_is_named():
    class Flat(Shares):
        def retract(self, tangent):
            return self.p

    with pytest.raises(TypeError, match="Flat: `retract` must return"):
        pl.least_squares(lambda s: s.p, Flat(jnp.ones(2)))
    with pytest.raises(ValueError, match="at least 2 entries"):
        pl.least_squares(lambda n: n.vector, pl.UnitVector([1.0]))


def test_entry_points_that_cannot_stay_on_a_manifold_say_so():
    with pytest.raises(TypeError, match="plain numbers"):
        pl.prox_gradient(lambda n: n.vector, pl.UnitVector([1, 0]), pl.L1Norm(), t=1.0)
    problem = pl.Problem(alignment, jaxlie.SO3.identity(), pl.SquaredL2(), args=(SEEN,))
    with pytest.warns(UserWarning, match="plain numbers"):
        jax.eval_shape(pl.Adaptive().init, problem)


@pytest.mark.slow
def test_jaxlie_is_not_imported():
    script = "import sys, proxlin_jax; assert 'jaxlie' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_garage_is_solved_in_a_few_steps():
    start, args = poses.load("parking-garage")
    solution = pl.least_squares(poses.residual, start, args=args, sparse=True)
    assert solution.success and solution.steps <= 10
    np.testing.assert_allclose(solution.value, poses.LEAST["parking-garage"], rtol=1e-6)


@pytest.mark.slow
def test_the_garage_succeeds_with_unnormalised_quaternions():
    start, graph = sphere.load(5000, poses.path("parking-garage"))
    solution = pl.least_squares(sphere.residual, start, args=(graph,), sparse=True)
    assert solution.success
    np.testing.assert_allclose(solution.value, poses.LEAST["parking-garage"], rtol=1e-6)


@pytest.mark.slow
def test_a_sparse_graph_under_jit_and_grad():
    count, rng = 40, np.random.default_rng(0)
    truth = jaxlie.SE3.exp(jnp.asarray(rng.normal(size=(count, 6))))
    i, j = np.r_[0 : count - 1, 0:30:3], np.r_[1:count, 10:40:3]

    def between(x):
        return jaxlie.SE3(x.wxyz_xyz[i]).inverse() @ jaxlie.SE3(x.wxyz_xyz[j])

    def cost(noise, sparse):
        def misfit(x):
            return (between(truth).inverse() @ between(x)).log() - noise

        return pl.least_squares(misfit, truth, sparse=sparse).value

    noise = 0.05 * rng.normal(size=(len(i), 6))
    value, gradient = jax.jit(jax.value_and_grad(cost), static_argnums=1)(noise, True)
    ahead, behind = (cost((1 + step) * noise, True) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(value, (ahead + behind) / 2, rtol=1e-6)
    np.testing.assert_allclose(np.sum(gradient * noise), (ahead - behind) / 2e-4, rtol=1e-5)
