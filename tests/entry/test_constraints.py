"""`constraints=` in SciPy's forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy import inf
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import proxlin_jax as pl


def trust_constr(f, x0, constraints):
    options = {"gtol": 1e-11, "xtol": 1e-13, "barrier_tol": 1e-11}
    return scipy.optimize.minimize(
        f, x0, jac="cs", constraints=constraints, method="trust-constr", options=options
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_every_form_agrees_with_trust_constr():
    def f(x):
        return ((x - np.array([3, -3, 1, 2, -1, 4, 0])) ** 2).sum()

    def mixed(x):
        return [x[0] ** 2 + x[2] ** 2, x[1] ** 3, x[2] + x[3] ** 2, x[0] * x[1], x[4]]

    constraints = [
        # At its upper limit, at its lower limit, an equation, inactive, and without limits.
        NonlinearConstraint(mixed, [1, -1, 2, -50, -inf], [4, inf, 2, 50, inf], jac="cs"),
        LinearConstraint([[0, 0, 0, 1, 1, 0, 0]], 1, 3),
        {"type": "ineq", "fun": lambda x, top: top - x[5], "args": (3.0,)},
    ]
    eq, ineq = (lambda x: x[6] - 1), (lambda x: x[4] + 10)
    extra = [{"type": "eq", "fun": eq}, {"type": "ineq", "fun": ineq}]
    expected = trust_constr(f, np.ones(7), constraints + extra)
    found = pl.minimize(
        lambda x: (f(x), x[0]), np.ones(7), has_aux=True, constraints=constraints, eq=eq, ineq=ineq
    )
    assert found.success and found.violation < 1e-9 and found.aux == found.x[0]
    assert_allclose(found.x, expected.x, atol=1e-4)
    ours = [*found.constraint_multipliers, found.eq_multipliers, found.ineq_multipliers]
    assert [m.shape for m in ours] == [(5,), (1,), (), (), ()]
    assert_allclose(np.hstack(ours), -np.hstack(expected.v), atol=1e-3)
    assert np.sign(ours[0].round(6))[[0, 1, 3, 4]].tolist() == [-1, 1, 0, 0]
    again = pl.minimize(f, found, constraints=constraints, eq=eq, ineq=ineq)
    assert again.success and again.steps <= 2


@pytest.mark.slow
def test_traced_limits_may_be_infinite_or_equal():
    target = np.array([2.0, -2.0, 2.0, 2.0])

    def solve(lb, ub):
        cubes = NonlinearConstraint(lambda x: x**3, lb, ub)
        found = pl.minimize(lambda x: jnp.sum((x - target) ** 2), np.ones(4), constraints=cubes)
        return found.x, found

    def moved(lb, ub):
        return jax.jvp(solve, (lb, ub), (np.ones(4), np.ones(4)), has_aux=True)[1:]

    run = jax.jit(moved)
    lb, ub = np.array([-inf, -1, 27, -inf]), np.array([1, inf, 27, inf])
    slopes, found = run(lb, ub)
    assert found.success
    assert_allclose(found.x, [1, -1, 3, 2], rtol=1e-7)
    assert_allclose(found.constraint_multipliers[0], [-2 / 3, 2 / 3, 2 / 27, 0], atol=1e-7)
    assert_allclose(slopes, [1 / 3, 1 / 3, 1 / 27, 0], atol=1e-7)
    assert run(lb + 1, ub)[1].status == pl.Status.INFEASIBLE
    assert not run(lb * np.nan, ub)[1].success


@pytest.mark.slow
def test_a_sparse_program_keeps_its_pattern(monkeypatch):
    n, seen = 120, []
    pattern_of = pl._entry.minimize.program_pattern
    monkeypatch.setattr(
        pl._entry.minimize,
        "program_pattern",
        lambda *arguments: seen.append(pattern_of(*arguments)) or seen[-1],
    )
    wave = 2 * np.sin(np.arange(n) / 10)
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    tops = np.where(np.arange(n) % 2, inf, 2.0)
    constraints = [LinearConstraint(steps, -0.1, 0.1), NonlinearConstraint(jnp.square, -inf, tops)]

    def solve(constraints, **options):
        return pl.minimize(
            lambda x: jnp.sum((x - wave) ** 2), 0 * wave, constraints=constraints, **options
        )

    found = solve(constraints)
    x, (of_steps, of_squares) = found.x, found.constraint_multipliers
    assert found.success and found.violation < 1e-7
    assert_allclose(2 * (x - wave), steps.T @ of_steps + 2 * x * of_squares, atol=1e-5)
    assert_allclose(0.1 * abs(of_steps) + of_steps * (steps @ x), 0, atol=1e-5)
    assert of_steps.min() < -1 < 1 < of_steps.max() and of_squares.min() < 0
    given = scipy.sparse.vstack([steps, scipy.sparse.eye_array(n)])
    jax.eval_shape(lambda: solve(constraints, sparse=given))
    jax.eval_shape(lambda: solve([LinearConstraint(steps.toarray(), -0.1, 0.1), constraints[1]]))
    assert seen[0] is not None and seen[0] is seen[1] is seen[2]


@pytest.mark.parametrize(
    ("constraints", "error", "named"),
    [
        (jnp.sum, TypeError, "`eq`"),
        ([Bounds(0, 1)], TypeError, r"`constraints\[0\]`.*`bounds`"),
        ({"type": "less", "fun": jnp.sum}, ValueError, "'less'"),
        ({"type": "eq", "fun": jnp.sum, "ub": 1}, ValueError, "'ub'"),
        ({"type": "eq"}, TypeError, '"fun"'),
        ({"type": "eq", "fun": jnp.add, "args": 1.0}, TypeError, "`args`"),
        (NonlinearConstraint(jnp.sin, 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
        (LinearConstraint(np.eye(2), 0, 1, [False, True]), ValueError, "keep_feasible"),
        (LinearConstraint(np.eye(3), 0, 1), ValueError, r"`constraints\.A`"),
        (NonlinearConstraint(jnp.sin, [0, 0, 0], 1), ValueError, r"`constraints\.lb`"),
        (NonlinearConstraint(jnp.sin, None, 1), TypeError, r"`constraints\.lb`"),
        (NonlinearConstraint(jnp.sin, 1j, 1), TypeError, "real"),
        (NonlinearConstraint(jnp.sin, [0, 2], 1), ValueError, "limits"),
        (NonlinearConstraint(jnp.sin, np.nan, 1), ValueError, "limits"),
        (NonlinearConstraint(jnp.sin, inf, inf), ValueError, "limits"),
        (NonlinearConstraint(lambda x: {"a": x}, 0, 1), TypeError, "constraints"),
    ],
)
def test_errors_name_the_constraint(constraints, error, named):
    with pytest.raises(error, match=named):
        pl.minimize(jnp.sum, np.ones(2), constraints=constraints)
