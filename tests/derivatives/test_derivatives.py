"""Derivatives of solutions, against finite differences of independent solvers and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from proxlin_jax._derivatives.frame import Frame
from proxlin_jax._derivatives.system import System

T = np.linspace(0, 3, 9)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.2 * np.cos(7 * T)
START, P = np.array([1.5, 1.0, 0.2]), np.array([1.0, 0.1])


def misfit(x, p, exp=jnp.exp):
    return x[0] * exp(-x[1] * T) + x[2] - Y ** p[0]


def sequential_convex(form, p):
    """Solve by damped Gauss-Newton steps in CVXPY."""
    x, z = START, cp.Variable(3)
    offset, jacobian, centre = cp.Parameter(9), cp.Parameter((9, 3)), cp.Parameter(3)
    value, constraints = form(offset + jacobian @ z, z, p[1])
    step = cp.Problem(cp.Minimize(value + 0.02 * cp.sum_squares(z - centre)), constraints)
    for _ in range(300):
        jacobian.value = np.stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), T**0], 1)
        offset.value, centre.value = misfit(x, p, np.exp) - jacobian.value @ x, x
        step.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        x, moved = z.value, np.abs(z.value - x).max()
        if moved < 1e-11:
            break
    return np.append(x, step.value)


CASES = {
    "least squares": (
        lambda k: (pl.SquaredL2(k), None),
        lambda r, z, k: (k * cp.sum_squares(r) / 2, []),
    ),
    "Huber": (
        lambda k: (pl.Huber(k), None),
        lambda r, z, k: (cp.sum(cp.huber(r, k)) / (2 * k), []),
    ),
    "L1": (lambda k: (pl.L1Norm(10 * k), None), lambda r, z, k: (10 * k * cp.norm1(r), [])),
    "minimax": (
        lambda k: (pl.LinfNorm(), pl.SquaredL2(k)),
        lambda r, z, k: (cp.norm_inf(r) + k * cp.sum_squares(z) / 2, []),
    ),
    "bounds": (
        lambda k: (pl.SquaredL2(), pl.Box(upper=[9, 9, k])),
        lambda r, z, k: (cp.sum_squares(r) / 2, [z[2] <= k]),
    ),
    "L1 regulariser": (
        lambda k: (pl.SquaredL2(), pl.L1Norm(8 * k)),
        lambda r, z, k: (cp.sum_squares(r) / 2 + 8 * k * cp.norm1(z), []),
    ),
}


def differences(f, p, step=2e-4):
    return np.stack([(f(p + e) - f(p - e)) / (2 * step) for e in step * np.eye(len(p))], -1)


def stationary_point(f, constraints, start):
    """Solve the Lagrange conditions with SciPy, taking derivatives by complex steps."""
    n = len(start)

    def conditions(z):
        steps = z[:n] + 1e-30j * np.eye(n)
        slopes = [1e30 * np.imag(f(x) - z[n:] @ constraints(x)) for x in steps]
        return np.r_[slopes, constraints(z[:n])]

    z = np.r_[start, np.zeros(len(constraints(np.array(start))))]
    return np.split(scipy.optimize.root(conditions, z, tol=1e-14).x, [n])


def both_modes(f, p):
    """Return the Jacobian by forward and by reverse mode, from a program with one solve in it."""

    def jacobians(p):
        y, push = jax.linearize(f, p)
        pull = jax.linear_transpose(push, p)
        return jax.vmap(push, out_axes=1)(jnp.eye(p.size)), *jax.vmap(pull)(jnp.eye(y.size))

    return jax.jit(jacobians)(p)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("functions", "form"), CASES.values(), ids=CASES)
@pytest.mark.slow(but=["least squares"])
def test_both_modes_match_an_independent_solver(functions, form):
    def ours(p):
        solution = pl.solve(misfit, START, *functions(p[1]), args=(p,))
        return jnp.append(solution.x, solution.value)

    expected = differences(lambda p: sequential_convex(form, p), P)
    for jacobian in both_modes(ours, P):
        assert_allclose(jacobian, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.slow
def test_nonlinear_constraints_and_their_multipliers():
    def parts(p):
        return {
            "f": lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + p[0] * x[2],
            "eq": lambda x: (x**2).sum() - p[1],
            "ineq": lambda x: x.prod() - 25,
        }

    def ours(p):
        result = pl.minimize(x0=[1, 5, 5, 1], bounds=(1, 5), **parts(p))
        return jnp.append(result.x, jnp.stack([result.value, result.eq_multipliers]))

    def reference(p):
        # The first unknown rests on its bound, and both constraints are active.
        f, eq, ineq = parts(p).values()
        x, multipliers = stationary_point(
            lambda z: f(np.r_[1, z]),
            lambda z: [eq(np.r_[1, z]), ineq(np.r_[1, z])],
            [4.7, 3.8, 1.4],
        )
        return np.r_[1, x, f(np.r_[1, x]), multipliers[0]]

    p = np.array([1.0, 40.0])
    for jacobian in both_modes(ours, p):
        assert_allclose(jacobian, differences(reference, p), atol=1e-6)


@pytest.mark.slow
def test_functions_that_couple_their_entries():
    def ours(p):
        return pl.solve(misfit, START, pl.L2Norm(), pl.L2Ball(20 * p[1]), args=(p,)).x

    def reference(p):
        def f(x):
            return np.sum(misfit(x, p, np.exp) ** 2)

        return stationary_point(f, lambda x: [x @ x - 400 * p[1] ** 2], [1.95, 0.5, 0.2])[0]

    for jacobian in both_modes(ours, P):
        assert_allclose(jacobian, differences(reference, P, 1e-6), atol=1e-5)


def test_true_curvature_dual_and_hessian_of_the_value():
    def solution(p):
        return pl.solve(lambda x: jnp.stack([x - p, x**2 + 1]), 0.0, pl.SquaredL2())

    @jax.jit
    def derivatives(p):
        x, dual = jax.jacfwd(lambda p: ((found := solution(p)).x, found.dual))(p)
        return x, dual, jax.hessian(lambda p: solution(p).value)(p)

    x, dual, hessian = derivatives(5.0)
    assert_allclose([x, *dual, hessian], [1 / 9, -8 / 9, 2 / 9, 8 / 9], rtol=1e-9)


@pytest.mark.parametrize("h", [pl.SquaredL2(), pl.L1Norm()])
@pytest.mark.slow
def test_singular_solution_and_active_bound(h):
    def x(p, upper):
        g = pl.Box(upper=jnp.stack([np.inf, np.inf, upper]))
        return pl.solve(lambda x: jnp.stack([x[0] + x[1], x[2]]) - p, np.zeros(3), h, g).x

    by_p, by_upper = jax.jit(jax.jacrev(x, (0, 1)))(2.0, 1.0)
    assert_allclose([by_p[0] + by_p[1], by_p[2], *by_upper], [1, 0, 0, 0, 1], atol=1e-9)
    assert_allclose(by_p[:2], 0.5, atol=0.05)


@jax.jit
@jax.jacfwd
def slope_on_the_diagonal(p, offset):
    return pl.minimize(
        lambda x: (x[0] - p) ** 2 + 3 * x[1] ** 2 + offset, [1, 2], eq=lambda x: x[0] - x[1]
    ).x


@pytest.mark.parametrize("offset", [0.0, 1e6])
@pytest.mark.slow
def test_constrained_minimum_where_everything_vanishes(offset):
    for p in (0.0, 2.0):
        assert_allclose(slope_on_the_diagonal(p, offset), 0.25, rtol=1e-6)


def test_tiny_cotangent_in_float32():
    def loss(p):
        return 1e-25 * pl.solve(lambda x: x - p, np.float32(0), pl.SquaredL2()).x

    assert_allclose(jax.grad(loss)(np.float32(2)), 1e-25, rtol=1e-5)


@pytest.mark.parametrize("n", [3, 100], ids=["dense", "matrix-free"])
@pytest.mark.slow
def test_l1_fit_that_is_exact_on_most_points(n):
    rng = np.random.default_rng(0)
    a, signal, direction = rng.normal(size=(10 * n, n)), *rng.normal(size=(2, n))
    outliers, order = 30.0 * (np.arange(10 * n) % 10 == 0), np.arange(10 * n)[::-1]

    def recovered(s):
        b = (a @ (signal + s * direction)) ** 2 + (1 + s) * outliers
        solution = pl.solve(lambda x: ((a @ x) ** 2 - b)[order], 1.1 * signal, pl.L1Norm())
        return solution.x @ direction, solution.counts.factorizations

    slope, factorizations = jax.jit(jax.grad(recovered, has_aux=True))(0.0)
    assert_allclose(slope, direction @ direction, rtol=1e-7)
    assert (factorizations == 0) == (n == 100)


@pytest.mark.parametrize("h", [pl.Quantile(0.3), pl.LinfNorm()], ids=["quantile", "minimax"])
@pytest.mark.slow
def test_a_vertex_with_more_kinks_than_unknowns(h):
    def slope(a, signal):
        def recovered(s):
            return pl.solve(lambda x: jnp.exp(a @ x) - jnp.exp(a @ (s * signal)), 0 * signal, h).x

        return jax.jacfwd(recovered)(1.0)

    rng = np.random.default_rng(0)
    a, signals = rng.normal(size=(40, 20, 3)), rng.normal(size=(40, 3)) / 3
    assert_allclose(jax.jit(jax.vmap(slope))(a, signals), signals, atol=1e-6)


@pytest.mark.slow
def test_failed_member_spoils_no_gradient_in_either_order():
    def root(scale, b):
        return pl.solve(lambda x: x**2 - scale * b, 1.0, pl.SquaredL2()).x

    b = np.array([4.0, np.nan, 9.0])
    assert_allclose(jax.grad(lambda s: jax.vmap(root, (None, 0))(s, b).sum())(1.0), 2.5)
    assert_allclose(jax.vmap(jax.grad(root), (None, 0))(1.0, b), [1, 0, 1.5])


def test_complex_unknowns_and_the_papers_methods():
    def root(p):
        method = pl.ProxLinear(1.0)
        return pl.solve(lambda z: z**2 - p, 1 + 1j, pl.SquaredL2(), method=method).x

    assert_allclose(jax.jvp(root, (3 + 4j,), (1 + 0j,))[1], 1 / (4 + 2j), rtol=1e-7)


def test_c_with_only_a_custom_vjp():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, w: (2 * x * w,))

    def root(p):
        return pl.solve(lambda x: square(x) - square(p) - 3, 1.0, pl.SquaredL2()).x

    assert_allclose(jax.jit(lambda p: (jax.jacfwd(root)(p), jax.jacrev(root)(p)))(1.0), 0.5)


def test_c_whose_second_derivative_traces_but_does_not_compile():
    y = scipy.special.exp1(2 * T[1:])
    solution = pl.least_squares(lambda x: jax.scipy.special.exp1(x * T[1:]) - y, 1.0)
    assert_allclose(solution.x, 2)


# The default method would leave this point.
@pytest.mark.parametrize("n", [2, 100], ids=["dense", "matrix-free"])
@pytest.mark.slow
def test_saddle_point_gives_nan(n):
    def x(p):
        c, start = lambda x: jnp.cos(x) + p * x, np.zeros(n)
        return pl.solve(c, start, pl.Linear(), method=pl.ProxLinear(0.5)).x.sum()

    assert np.isnan(jax.jit(jax.grad(x))(0.0))


def test_second_derivative_of_the_point():
    def root(p):
        return pl.solve(lambda x: x**2 - p, 1.0, pl.SquaredL2()).x

    assert_allclose(jax.jit(jax.hessian(root))(4.0), -1 / 32, rtol=1e-8)


def test_start_has_no_influence():
    assert_array_equal(jax.grad(lambda x0: pl.solve(jnp.log, x0, pl.SquaredL2()).x)(2.0), 0)


@pytest.mark.slow
def test_gradient_of_the_value_needs_no_linear_solve(monkeypatch):
    ran = set()

    def watched(name, array):
        """Note when compiled code computes `array`. Unused, the callback is not compiled."""
        return jax.pure_callback(lambda a: ran.add(name) or a, array, array)

    def at(*arguments, plain=Frame.at, **options):
        frame = plain(*arguments, **options)
        return frame._replace(scale=watched("Jacobian", frame.scale))

    def solve(self, target, plain=System.solve):
        return plain(self, target._replace(u=watched("solve", target.u)))

    monkeypatch.setattr(Frame, "at", at)
    monkeypatch.setattr(System, "solve", solve)

    def least(p, lower=0.5):
        return pl.minimize(
            lambda x: x @ x, np.ones(2), ineq=lambda x: x[0] - p, bounds=(lower, np.inf)
        )

    assert_allclose(jax.grad(lambda p: least(p).value)(3.0), 6)
    assert ran == set()
    assert_allclose(jax.grad(lambda lower: least(3.0, lower).value)(0.5), 1)
    assert "solve" not in ran
    assert_allclose(jax.grad(lambda p: least(p).x[0])(3.0), 1)
    assert ran == {"Jacobian", "solve"}
