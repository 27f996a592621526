"""The interface of `solve`: results, transformations, compilation and errors."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

T = np.linspace(0, 4, 12)
Y = 2 * np.exp(-T / 2) + 0.05 * np.cos(5 * T)
START = np.array([1.0, 2.0])


def decay(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) - y


def fit(h, y=Y, **options):
    return pl.solve(decay, START, h, args=(T, y), **options)


@pytest.mark.slow
def test_result_is_consistent():
    solution = fit(pl.L1Norm())
    c, pullback = jax.vjp(lambda x: decay(x, T, Y), solution.x)
    assert_allclose(solution.value, np.abs(c).sum(), rtol=1e-14)
    assert_allclose(pullback(solution.dual)[0], 0, atol=1e-8)
    assert_allclose(solution.dual @ c, solution.value, rtol=1e-8)
    assert np.abs(solution.dual).max() <= 1 + 1e-12
    assert solution.stationarity < 1e-6
    assert solution.history is None


@pytest.mark.parametrize("subsolver", [None, pl.FastGradient()])
@pytest.mark.slow
def test_counts_match_the_calls_made(subsolver):
    calls = []

    def c(x):
        jax.debug.callback(lambda: calls.append(1))
        return decay(x, T, Y)

    solution = pl.solve(c, START, pl.SquaredL2(), method=pl.Adaptive(subsolver))
    jax.effects_barrier()
    assert solution.counts.c == len(calls)
    assert solution.counts.inner_steps >= solution.steps


def test_printing():
    assert repr(fit(pl.L1Norm())).startswith("Solution: SUCCESS\n  x            [")
    with pytest.warns(pl.SolveWarning, match="NONFINITE"):
        members = [fit(pl.L1Norm(), y) for y in (Y, Y, np.nan * Y)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    assert "2 SUCCESS, 1 NONFINITE" in repr(batch)
    assert len(repr(batch).splitlines()) <= 6
    assert "Solution" in repr(jax.eval_shape(lambda: fit(pl.L1Norm())))


def test_max_steps_warns_and_keeps_the_best_point():
    with pytest.warns(pl.SolveWarning, match="max_steps"):
        solutions = [fit(pl.L1Norm(), max_steps=k) for k in range(3)]
    assert [s.steps for s in solutions] == [0, 1, 2]
    assert all(s.status == pl.Status.MAX_STEPS for s in solutions)
    assert solutions[0].value > solutions[1].value > solutions[2].value


@pytest.mark.parametrize("h", [pl.SquaredL2(), pl.L1Norm()])
@pytest.mark.slow
def test_looser_tolerances_stop_sooner(h):
    tight = fit(h, rtol=0.0)
    loose, absolute = fit(h, rtol=1e-2), fit(h, rtol=0.0, atol=1e-2)
    assert max(loose.steps, absolute.steps) < tight.steps
    assert absolute.stationarity <= 1e-2
    assert_allclose(loose.x, tight.x, rtol=1e-2)
    assert_allclose(absolute.x, tight.x, rtol=1e-2)


def test_history():
    solution = fit(pl.SquaredL2(), history=True)
    values, last = solution.history.value, int(solution.steps)
    assert_allclose(
        values[np.array([0, last])], [pl.SquaredL2()(decay(START, T, Y)), solution.value]
    )
    assert np.all(np.diff(values[: last + 1]) <= 1e-16)
    assert np.isnan(values[last + 1 :]).all()
    assert solution.history.stationarity[last - 1] == solution.stationarity
    assert solution.history.step_size[last] == solution.step_size > solution.history.step_size[0]


@pytest.mark.parametrize("subsolver", [None, pl.FastGradient()])
@pytest.mark.slow
def test_warm_start_uses_the_dual_point_and_the_step_size(subsolver):
    options = {"h": pl.L1Norm(), "args": (T, Y + 1e-6 * T), "method": pl.Adaptive(subsolver)}
    earlier = fit(pl.L1Norm(), method=options["method"])
    warm, cold = (pl.solve(decay, start, **options) for start in (earlier, earlier.x))
    assert_allclose(warm.x, cold.x, rtol=1e-7)
    assert warm.counts.inner_steps <= cold.counts.inner_steps
    state = pl.Adaptive().init(pl.Problem(decay, earlier, pl.L1Norm(), args=(T, Y)))
    assert_allclose([state.step_size, *state.dual], [earlier.step_size, *earlier.dual])


def test_warm_start_for_other_data_names_the_remedy():
    with pytest.raises(ValueError, match=r"its `\.x`"):
        pl.solve(decay, fit(pl.L1Norm()), pl.L1Norm(), args=(T[1:], Y[1:]))


@pytest.mark.slow
def test_progress_bar_under_jit_and_vmap_and_nothing_when_off(capsys):
    def fits(progress):
        return jax.jit(jax.vmap(lambda y: fit(pl.SquaredL2(), y, progress=progress)))

    ys = np.stack([Y, Y**3])
    steps = fits(True)(ys).steps.max()
    jax.effects_barrier()
    text = capsys.readouterr().err
    assert text.count("\r") >= 2
    assert text.count("\n") == 1
    assert f"100%  step {steps} " in text
    assert "callback" not in fits(False).lower(ys).as_text()


@pytest.mark.slow
def test_users_own_loop_matches_solve():
    problem, method = pl.Problem(decay, START, pl.Huber(0.02), args=(T, Y)), pl.Adaptive()
    state = jax.jit(
        lambda p: jax.lax.fori_loop(0, 40, lambda _, s: method.step(p, s), method.init(p))
    )(problem)
    solution = fit(pl.Huber(0.02))
    assert (state.status, state.steps) == (solution.status, solution.steps)
    assert_allclose(state.x, solution.x, rtol=1e-12)


@pytest.mark.slow
def test_pytrees_with_a_function_per_subtree():
    def c(x):
        return {"fit": x["scale"] * jnp.exp(-x["rates"][0] * T) - Y, "prior": x["rates"][1] - 3j}

    x0 = {"scale": 1, "rates": (np.float64(1), np.zeros(2, complex))}
    h = {"fit": pl.SquaredL2(), "prior": pl.SquaredL2()}
    solution = pl.solve(c, x0, h, {"scale": None, "rates": (pl.NonNegative(), pl.L1Norm())})
    assert_allclose([solution.x["scale"], solution.x["rates"][0]], fit(pl.SquaredL2()).x, rtol=1e-7)
    assert_allclose(solution.x["rates"][1], 2j, rtol=1e-9)
    assert_allclose(solution.dual["prior"], -1j, rtol=1e-7)


# A matrix product in `c` keeps a solve from becoming one kernel, so its loops are really batched.
@pytest.mark.parametrize("c", [decay, lambda x, t, y: decay(np.eye(2) @ x, t, y)])
@pytest.mark.parametrize("kind", [pl.SquaredL2, pl.L1Norm, pl.L2Norm])
@pytest.mark.slow(but=["SquaredL2-decay"])
def test_vmap_matches_separate_solves(c, kind):
    def one(y, weight):
        return pl.solve(c, START, kind(weight), args=(T, y))

    ys, weights = np.stack([Y, 3 * Y[::-1], Y, Y**2]), np.array([1.0, 2.0, -1.0, 0.5])
    batch = jax.jit(jax.vmap(one))(ys, weights)
    assert_array_equal(batch.status, [0, 0, pl.Status.INVALID, 0])
    assert_array_equal(batch.x[2], START)
    for k in (0, 1, 3):
        assert_allclose(batch.x[k], fit(kind(), ys[k]).x, rtol=1e-7)


def test_nested_vmap_over_captured_values():
    def one(a, b):
        return pl.solve(lambda x: x**2 - a * b, 1.0, pl.SquaredL2()).x

    a, b = np.array([1.0, 4.0]), np.array([1.0, 9.0, 25.0])
    roots = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(a, b)
    assert_allclose(roots, np.sqrt(np.outer(a, b)), rtol=1e-12)


def test_traced_bounds_and_tolerances_out_of_range():
    @jax.jit
    def status(lower, rtol):
        return pl.solve(lambda x: x - 1, 0.0, pl.SquaredL2(), pl.Box(lower, 2), rtol=rtol).status

    assert [status(0.0, 0.1), status(3.0, 0.1), status(0.0, -0.1)] == [0, *[pl.Status.INVALID] * 2]


@dataclasses.dataclass
class Shifted:
    """A user's function that is not a pytree."""

    centre: np.ndarray

    def __call__(self, y):
        return jnp.sum(jnp.abs(y - self.centre))

    def prox(self, y, t):
        return y - jnp.clip(y - self.centre, -t, t)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_new_data_does_not_recompile(wrap, compilations):
    def c(x, t, y, gain):
        return gain * decay(x, t, y)

    @wrap
    def run(x0, y, number):
        g = pl.Box(-number, 10 * number)
        return pl.solve(c, x0, pl.Huber(number), g, args=(T, y, number), rtol=number * 1e-9)

    start, y = 2 * START, 3 * Y
    assert run(START, Y, 1.0).success
    assert compilations
    compilations.clear()
    assert run(start, y, 2.5).success
    assert not compilations


def test_changed_attribute_of_a_users_function_is_seen():
    def c(x):
        return x

    h = Shifted(np.array([1.0, 2.0]))
    assert_allclose(pl.solve(c, np.zeros(2), h).x, [1, 2])
    h.centre = np.array([5.0, -1.0])
    assert_allclose(pl.solve(c, np.zeros(2), h).x, [5, -1])


def test_users_prox_without_a_derivative():
    class Opaque(Shifted):
        def prox(self, y, t):
            return jax.pure_callback(
                lambda y, t, centre: y - np.clip(y - centre, -t, t),
                y,
                y,
                t,
                self.centre,
                vmap_method="sequential",
            )

    solution = pl.solve(lambda x: x - np.array([1.0, 2, 7]), 0.0, Opaque(np.zeros(3)))
    assert_allclose(solution.x, 2, rtol=1e-8)


def test_static_arguments_reach_c():
    def c(x, power, mode):
        return {"power": jax.lax.integer_pow(x, power)}[mode] - 8

    assert_allclose(pl.solve(c, 1.0, pl.SquaredL2(), args=(3, "power")).x, 2)


@pytest.mark.parametrize(
    ("change", "error", "named"),
    [
        ({"c": pl.L1Norm()}, TypeError, "`c`"),
        ({"c": lambda x, t, y: x[:0]}, ValueError, r"`c\(x\)` is empty"),
        ({"c": lambda x, t, y: np.exp(x)}, TypeError, "jax.numpy"),
        ({"x0": np.zeros(0)}, ValueError, "`x0` is empty"),
        ({"x0": pl.L1Norm()}, TypeError, "The order is"),
        ({"g": (0, 1)}, TypeError, "`Box"),
        ({"method": pl.Newton()}, TypeError, r"Adaptive\(Newton"),
        ({"x0": "1"}, TypeError, "`x0`"),
        ({"x0": np.float16(START)}, TypeError, "float32"),
        ({"h": pl.L1Norm}, TypeError, "`h` is the class"),
        ({"h": jnp.abs}, TypeError, "`h` must be a convex function"),
        ({"h": pl.Box(0, 1)}, ValueError, "`h` must be finite"),
        ({"h": pl.L1Norm(np.ones(5))}, ValueError, "`h` does not fit.*`weight`"),
        ({"h": {"a": pl.L1Norm()}}, ValueError, "`h` does not fit"),
        ({"g": pl.Box(np.zeros(3))}, ValueError, "`g` does not fit.*`lower`"),
        ({"args": Y}, TypeError, "`args`"),
        ({"rtol": -1}, ValueError, "`rtol`"),
        ({"atol": np.nan}, ValueError, "`atol`"),
        ({"max_steps": 1.5}, TypeError, "`max_steps`"),
        ({"key": 0}, TypeError, "`key`"),
        ({"method": "lm"}, TypeError, "`method`"),
        ({"method": pl.Adaptive(pl.Direct())}, ValueError, "`subsolver`"),
    ],
)
def test_errors_name_the_argument(change, error, named):
    with pytest.raises(error, match=named):
        pl.solve(**{"c": decay, "x0": START, "h": pl.L1Norm(), "args": (T, Y), **change})


def test_import_changes_no_setting():
    code = "import jax; a = dict(jax.config.values); import proxlin_jax; b = jax.config.values; "
    code += "print({name for name in a if a[name] != b[name]})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
def test_demo():
    output = subprocess.check_output([sys.executable, "-m", "proxlin_jax"], text=True)
    robust, squares = (float(line.split()[-6]) for line in output.splitlines()[-2:])
    assert robust < 1e-10
    assert squares > 0.05
