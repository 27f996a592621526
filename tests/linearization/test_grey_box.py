"""Functions that JAX cannot trace."""

import gc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._execution.host import original_errors
from proxlin_jax._linearization.differences import Differences

T = np.linspace(0, 3, 9)
Y = 2 * np.exp(-0.7 * T) + 0.05 * np.cos(9 * T)


def decay(x, y, exp=np.exp):
    return x[0] * exp(-x[1] * T) - y


def jacobian(x, y):
    return np.stack([np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T)], axis=1)


def recording(function, points):
    def recorded(x, *args):
        points.append(x.tobytes())
        return function(x, *args)

    return recorded


PRODUCTS = {"jvp": lambda x, v, y: jacobian(x, y) @ v, "vjp": lambda x, w, y: w @ jacobian(x, y)}


@pytest.mark.parametrize(
    ("given", "loss", "subsolver"),
    [
        ("jacobian", "l1", None),
        ("nothing", "linear", None),
        ("products", "linear", None),
        ("products", "linear", pl.FastGradient()),
    ],
)
@pytest.mark.slow(but=["nothing-linear"])
def test_matches_jax_and_repeats_no_point(given, loss, subsolver):
    values, slopes = [], []
    options = {"jacobian": {"jacobian": recording(jacobian, slopes)}, "products": PRODUCTS}
    box = pl.GreyBox(recording(decay, values), T.size, **options.get(given, {}))
    solution = pl.least_squares(box, [1, 1], args=(Y,), loss=loss, method=pl.Adaptive(subsolver))
    expected = pl.least_squares(decay, [1, 1], args=(Y, jnp.exp), loss=loss)
    assert_allclose(solution.x, expected.x, rtol=1e-7)
    assert len(set(values)) == len(values) > 2
    assert len(set(slopes)) == len(slopes)


def test_differences_keep_to_the_bounds_from_any_start():
    def function(x):
        assert np.all((x >= 0) & (x <= 2))
        return x - np.array([3, 1])

    box = pl.GreyBox(function, 2)
    for start in (0.0, 1e-12, 2.0):
        assert_allclose(pl.solve(box, [start, start], pl.SquaredL2(), pl.Box(0, 2)).x, [2, 1])


def differences(function, x, idle=None, is_residual=False):
    x, limit = np.asarray(x), np.full(len(x), np.inf)
    return Differences(function, x, function(x), -limit, limit).jacobian(
        {} if idle is None else idle, is_residual=is_residual
    )


@pytest.mark.parametrize("is_residual", [False, True])
@pytest.mark.parametrize(
    ("matrix", "target", "dtype"),
    [
        ([[1]], [1e16], float),
        ([[1]], [1e280], float),
        ([[1e-25]], [1], float),
        ([[1]], [1e9], np.float32),
        ([[1], [1]], [1e16, 1], float),
        ([[1, 0], [1, 1e-20], [1, 2e-20]], [-1, 0, 1], float),
    ],
)
def test_rounding_hides_no_difference(matrix, target, dtype, is_residual):
    matrix, target = np.array(matrix, dtype), np.array(target, dtype)
    found = differences(lambda x: matrix @ x - target, 0 * matrix[0], is_residual=is_residual)
    assert_allclose(found, matrix, rtol=2e-3)


@pytest.mark.parametrize("far", [lambda v: 1 / 0, lambda v: np.nan, lambda v: 1.0, lambda v: v**8])
def test_what_happens_far_away_is_no_slope(far):
    assert not differences(lambda x: np.array([1 + (far(x[0]) if x[0] > 1e5 else 0)]), [0.0]).any()


def test_unused_unknown_is_sent_far_only_when_needed():
    def function(x):
        seen.append(abs(x[1]))
        return x[0] - np.array([1, target])

    seen, target, idle = [], 1, {}
    for start in (0.0, 1.0):
        differences(function, [start, 0.0], idle, is_residual=True)
    assert max(seen) < 1
    target = 3
    differences(function, [2.0, 0.0], idle, is_residual=True)
    seen.clear()
    found = differences(function, [2.0, 0.0], idle, is_residual=True)
    assert_allclose(found, [[1, 0], [1, 0]], atol=1e-7)
    assert sum(size > 1 for size in seen) == 1


def test_large_offset_beside_an_unused_unknown():
    box = pl.GreyBox(lambda x: x[0] - 1e16, ())
    assert_allclose(pl.least_squares(box, [0, 0]).x, [1e16, 0])


def test_changed_state_is_seen():
    state = types.SimpleNamespace(target=1.0)
    box = pl.GreyBox(lambda x: x - state.target, ())
    inside = jax.jit(lambda x: 2 * box(x))
    for state.target in (1.0, 5.0):
        assert_allclose(pl.least_squares(inside, 0.0).x, state.target)
    for state.target in (2.0, 3.0):
        assert box(0.0) == -state.target


def test_simulators_are_released():
    def used():
        box = pl.GreyBox(function := lambda x: x, ())
        jax.eval_shape(lambda x: box(x), 0.0)
        return weakref.ref(function)

    functions = [used() for _ in range(60)]
    gc.collect()
    assert sum(function() is not None for function in functions) <= 16


def test_vmap_evaluates_each_member_as_if_alone():
    points = []
    box = pl.GreyBox(recording(lambda x, a: x**2 - a, points), (), jacobian=lambda x, a: 2 * x)
    a = np.array([1.0, 1e6])
    batch = jax.jit(jax.vmap(lambda a: pl.solve(box, 1.0, pl.SquaredL2(), args=(a,))))(a)
    assert_allclose(batch.x, np.sqrt(a))
    assert len(points) <= batch.counts.c.sum()


def test_exception_reaches_the_user_with_its_cause():
    class MeshError(Exception):
        pass

    def simulate(x):
        if x > 2:
            raise MeshError("the mesh tangled") from KeyError("cell 7")
        return x - 5

    with pytest.raises(MeshError, match="tangled") as caught:
        pl.solve(pl.GreyBox(simulate, ()), 0.0, pl.SquaredL2())
    assert isinstance(caught.value.__cause__, KeyError)


def test_each_thread_gets_its_own_exception():
    def simulate(x, number):
        raise LookupError(int(number))

    box = pl.GreyBox(simulate, ())

    def caught(number):
        # A new thread starts in float32, and would compile the solve again.
        with jax.enable_x64(True), pytest.raises(LookupError) as error:
            pl.least_squares(box, 0.0, args=(float(number),))
        return error.value.args[0]

    assert caught(-1) == -1
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(caught, range(60))) == list(range(60))


def test_an_interrupt_beside_the_simulator_stays_an_interrupt():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), original_errors():
        jax.jit(lambda x: jax.pure_callback(interrupt, x, x))(np.ones(2)).block_until_ready()


def _slope_of_a_solution(box):
    return jax.grad(lambda y: pl.least_squares(box, [1, 1], args=(y,)).x[0])(Y)


@pytest.mark.parametrize(
    ("call", "error", "named"),
    [
        (lambda: pl.GreyBox(None, 2), TypeError, "`function`"),
        (lambda: pl.GreyBox(decay, 2, jvp=decay), ValueError, "`vjp`"),
        (lambda: pl.GreyBox(decay, 2, step=0), ValueError, "`step`"),
        (lambda: pl.GreyBox(np.sin, 2)({"a": 1.0}), TypeError, "one real array"),
        (lambda: pl.least_squares(pl.GreyBox(np.sin, 3), [1, 1]), ValueError, r"shape \(3,\)"),
        (lambda: _slope_of_a_solution(pl.GreyBox(decay, 9)), TypeError, "GreyBox"),
        (lambda: _slope_of_a_solution(pl.GreyBox(decay, 9, **PRODUCTS)), TypeError, "GreyBox"),
    ],
)
def test_errors(call, error, named):
    with pytest.raises(error, match=named):
        call()
