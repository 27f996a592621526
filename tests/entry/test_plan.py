"""The route that a solve takes, on each side of each threshold, as its log or program shows."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import proxlin_jax as pl
from proxlin_jax._execution.kernel import kernel_binder, run_as_one_kernel
from proxlin_jax._fitting import statistics
from proxlin_jax._linalg.dense import Factor, inverse_of, product, products_of_rows
from proxlin_jax._linalg.elimination.blocks import whitened
from proxlin_jax._linalg.pattern import Pattern, outliers
from proxlin_jax._linearization.ends import by_ends
from proxlin_jax._linearization.gathers import by_reverse_mode
from proxlin_jax._linearization.smooth_map import SmoothMap
from proxlin_jax._tracing.jaxprs import equations
from proxlin_jax._tracing.rerolling import rerolled


class Logged(Exception):
    """Ends a call once it has logged its plan, so that no solve is compiled."""


class Stop(logging.Handler):
    def emit(self, record):
        raise Logged(record.getMessage())


def plan(entry, *arguments, **options):
    log, handler = logging.getLogger("proxlin_jax"), Stop()
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        with pytest.raises(Logged) as logged:
            entry(*arguments, **options)
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
    return dict(line.split(maxsplit=1) for line in str(logged.value).splitlines()[1:])


def dense(m, n, **options):
    return plan(pl.least_squares, lambda x: jnp.full(m, jnp.sum(x**2)), np.ones(n), **options)


def graph(rows, **options):
    """Return the plan for one residual on each row of unknowns."""
    start = np.ones(rows.max() + 1)
    return plan(pl.least_squares, lambda x: jnp.sin(x[rows].sum(1)), start, sparse=True, **options)


def chain(width, length):
    return np.arange(length)[:, None] + np.arange(width)


def test_products_start_from_100_unknowns():
    assert dense(200, 99)["subsolver"].startswith("the normal equations")
    assert dense(200, 100)["subsolver"] == "ConjugateGradient, then if that is slow Direct"


def test_a_large_jacobian_is_never_formed():
    assert dense(2**17 - 128, 128)["factorisation"] == "dense"
    assert dense(2**17 - 127, 128)["factorisation"].startswith("none")


def test_with_few_unknowns_it_may_be_larger():
    assert dense(2**22 - 64, 64)["factorisation"] == "dense"
    assert dense(2**22 - 63, 64)["factorisation"].startswith("none")


def test_the_active_set_takes_16_unknowns():
    assert dense(50, 16, loss="l1")["subsolver"] == "ActiveSet"
    assert dense(50, 17, loss="l1")["subsolver"] == "InteriorPoint"
    assert dense(50, 16, loss="linf")["subsolver"] == "InteriorPoint"


@pytest.mark.parametrize(
    ("unknowns", "equations", "barrier"),
    [(31, 16, False), (32, 16, True), (32, 15, False), (99, 1, False), (100, 1, True)],
)
def test_the_barrier_starts_large_programs(unknowns, equations, barrier):
    found = plan(pl.minimize, lambda x: x @ x, np.ones(unknowns), eq=lambda x: x[:equations] - 1)
    assert found["method"].startswith("a barrier") == barrier
    assert ("apart" in found["compiled"]) != barrier


def test_a_dear_hessian_is_a_last_resort():
    assert dense(2**11, 8)["curvature"] == "the Hessian"
    assert dense(2**11 + 1, 8)["curvature"] == "the Hessian, as a last resort"


def test_a_sparse_hessian_needs_short_rows():
    assert graph(chain(10, 2000))["curvature"] == "the Hessian"
    assert graph(chain(11, 2000))["curvature"] == "by Hessian-vector products"


def test_a_sparse_hessian_needs_few_colours():
    def clique(size):
        return graph(np.stack(np.triu_indices(size, 1), axis=1))["curvature"]

    assert clique(24) == "the Hessian"
    assert clique(25) != "the Hessian"


def test_cyclic_reduction_takes_a_band_of_32():
    assert graph(chain(33, 3200))["factorisation"].startswith("cyclic reduction")
    assert not graph(chain(34, 3300))["factorisation"].startswith("cyclic reduction")


def star(block, count, shared, links):
    """Join each of `count` blocks to `links` of the shared unknowns, chosen at random."""
    rng = np.random.default_rng(0)
    chosen = np.arange(count * links) % shared
    blocks = shared + np.arange(count * block).reshape(count, block)
    rows = np.column_stack([np.repeat(blocks, links, axis=0), rng.permutation(chosen)])
    return graph(rows)["factorisation"].startswith("Schur")


def test_the_schur_complement_eliminates_blocks_of_16(monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.LARGEST_NETWORK", 0)
    assert star(16, 500, 60, 3)
    assert not star(17, 500, 60, 3)


def test_a_complement_is_small_or_else_dense():
    assert star(1, 1000, 256, 2)
    assert not star(1, 1000, 257, 2)
    assert star(1, 12_000, 257, 2)


def test_a_complement_has_a_largest_order(monkeypatch):
    # A dense one of the real order would take gigabytes.
    monkeypatch.setattr("proxlin_jax._core.routing.LARGEST_COMPLEMENT", 200)
    assert star(1, 5000, 200, 2)
    assert not star(1, 5000, 201, 2)


def stays_on_the_device(loops, size=3000):
    """Link each unknown to an earlier one, and close some loops. Each loop adds to the fill."""
    rng = np.random.default_rng(0)
    links = [[k, rng.integers(k)] for k in range(1, size)]
    links += [rng.choice(size, 2, replace=False) for _ in range(loops)]
    return graph(np.array(links))["factorisation"] == "sparse Cholesky, on the device"


def test_a_network_stays_on_the_device_until_the_host_is_quicker():
    assert stays_on_the_device(300)
    assert not stays_on_the_device(1000)


def test_a_network_has_a_greatest_cost(monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.LARGEST_NETWORK", 1e5)
    assert not stays_on_the_device(301)


def test_a_small_model_is_compiled_apart_and_padded():
    assert dense(3000, 32)["compiled"].endswith("takes 4000 entries")
    assert dense(3000, 33)["compiled"].endswith("takes 3000 entries")
    assert dense(2**15, 64)["compiled"].startswith("the model apart")
    assert dense(2**15 + 1, 64)["compiled"] == "as one program"


def test_every_kind_of_call_has_a_plan():
    class Mine(pl.Method):
        def step(self, problem, state, **options):
            return state

    fit = plan(pl.curve_fit, lambda t, a, b: a + b * t, np.arange(5.0), np.ones(5))
    assert fit["size"] == "2 unknowns, 5 entries of c"
    turned = plan(pl.least_squares, lambda n: n.vector, pl.UnitVector([1, 0, 0]))
    assert turned["size"] == "2 unknowns, 3 entries of c"
    assert dense(3, 2, method=pl.ProxLinear(1.0))["method"] == "ProxLinear"
    assert dense(3, 2, method=Mine())["method"] == "Mine"


def test_a_found_pattern_needs_few_colours():
    def factorisation(width):
        def eq(x):
            return x.reshape(-1, width).sum(1) - 1

        return plan(pl.minimize, lambda x: x @ x, np.ones(120), eq=eq)["factorisation"]

    assert factorisation(30) != "dense"
    assert factorisation(40) == "dense"


def primitives(function, *arguments):
    """Return the name of each operation in the traced program."""
    return [e.primitive.name for e in equations(jax.make_jaxpr(function)(*arguments).jaxpr)]


def pattern_of(rows, unknowns):
    """Return the pattern with one residual on each row of unknowns."""
    entries = [(i, j) for i, row in enumerate(rows) for j in row]
    marks, shape = np.ones(len(entries), bool), (len(rows), unknowns)
    matrix = scipy.sparse.csr_array((marks, tuple(np.transpose(entries))), shape)
    return Pattern(matrix, np.zeros(len(rows), bool))


def smooth_map(c, x, pattern=None):
    return SmoothMap(c, jax.eval_shape(lambda: x), jax.eval_shape(c, x), pattern)


def test_a_small_sparse_fit_has_dense_errors():
    assert not statistics._is_large(pattern_of(chain(1, 2**11), 2**11))
    assert statistics._is_large(pattern_of(chain(1, 2**11), 2**11 + 1))


def dense_jacobian(m, n):
    def c(x):
        return jnp.sum(jnp.sin(jnp.ones((m, 1)) * x[:2]), axis=1)

    return primitives(smooth_map(c, np.ones(n)).quick_dense, np.ones(n))


def test_a_large_jacobian_has_its_short_sums_written_out():
    assert "reduce_sum" in dense_jacobian(1023, 4)
    assert "reduce_sum" not in dense_jacobian(1024, 4)


def test_48_columns_are_computed_at_once():
    assert "scan" not in dense_jacobian(1024, 48)
    assert "scan" in dense_jacobian(1024, 49)


def test_long_products_are_computed_in_turn():
    def hessian(m):
        c = smooth_map(lambda x: jnp.full(m, jnp.sum(x**2)), np.ones(2))
        return primitives(c.hessian, np.ones(2), np.ones(m))

    def jacobian(n):
        return primitives(
            smooth_map(jnp.sin, np.ones(n), pattern_of(chain(1, n), n)).matrix, np.ones(n)
        )

    assert "scan" not in hessian(2**14) + jacobian(2**15)
    assert "scan" in hessian(2**14 + 1)
    assert "scan" in jacobian(2**15 + 1)


def test_a_few_long_rows_are_stored_densely():
    def dense_rows(usual, long, count=1):
        return outliers(np.array([usual] * 100 + [long] * count)).sum()

    assert (dense_rows(1, 16), dense_rows(1, 17)) == (0, 1)
    assert (dense_rows(10, 40), dense_rows(10, 41)) == (0, 1)
    assert (dense_rows(1, 50, count=32), dense_rows(1, 50, count=33)) == (32, 0)


def test_rows_are_padded_to_at_most_thrice_their_entries():
    def is_ragged(singles):
        return pattern_of([range(5), *[[0]] * singles], 5).ragged

    assert not is_ragged(5)
    assert is_ragged(6)


def applies(method, rows):
    """Tell whether a way to compute a sparse Jacobian takes one residual on each row."""
    x = np.ones(rows.max() + 1)
    pattern = pattern_of(rows, x.size)

    def jacobian(x):
        y, jvp = jax.linearize(lambda x: jnp.sin(x[rows].sum(1)), x)
        return method(jvp, x, y, pattern)

    return jax.eval_shape(jacobian, x) is not None


def test_reverse_mode_takes_32_gathered_numbers():
    assert applies(by_reverse_mode, chain(32, 50))
    assert not applies(by_reverse_mode, chain(33, 50))


def ends_apply(clique, edges):
    """Try forward mode at the ends, on a clique whose edges are repeated to the given number."""
    rows = np.resize(np.stack(np.triu_indices(clique, 1), axis=1), (edges, 2))

    def jacobian(x):
        jvp = jax.linearize(lambda x: x[rows[:, 0]] * x[rows[:, 1]], x)[1]
        return by_ends(jvp, x, pattern_of(rows, clique))

    return jax.eval_shape(jacobian, np.ones(clique)) is not None


def test_forward_mode_at_the_ends_needs_32_edges():
    assert not ends_apply(8, 31)
    assert ends_apply(8, 32)


def test_forward_mode_at_the_ends_must_halve_the_products():
    assert not ends_apply(3, 40)
    assert ends_apply(4, 40)


def test_an_interior_point_step_uses_qr_up_to_48_unknowns():
    def factorisations(n):
        method = pl.ProxLinear(1.0, subsolver=pl.InteriorPoint())
        return primitives(
            lambda x: pl.least_squares(jnp.sin, x, loss="l1", method=method).x, np.ones(n)
        )

    assert "cholesky" not in factorisations(48)
    assert "cholesky" in factorisations(49)


def test_graduation_samples_up_to_8_unknowns():
    def draws_samples(n):
        def fit(x):
            method = pl.ProxLinear(1.0)  # It is the quickest to trace.
            return pl.least_squares(jnp.sin, x, loss="tukey", graduated=True, method=method).x

        return "cumsum" in primitives(fit, np.ones(n))  # Only sampling ranks the residuals.

    assert draws_samples(8)
    assert not draws_samples(9)


def test_blocks_of_8_are_factorised_without_a_loop():
    assert "scan" not in primitives(whitened, np.ones((8, 8, 2)))
    assert "scan" in primitives(whitened, np.ones((9, 9, 2)))


def test_lapack_factorises_from_order_17():
    assert "cholesky" not in primitives(inverse_of, np.eye(16))
    assert "cholesky" in primitives(inverse_of, np.eye(17))


def test_a_product_of_order_5_is_written_out():
    assert "reduce_sum" not in primitives(product, np.eye(5), np.eye(5))
    assert "reduce_sum" in primitives(product, np.eye(6), np.eye(6))


def test_cholesky_is_tried_before_qr_from_4096_rows():
    assert "cholesky" not in primitives(Factor.of, np.ones((17, 4095)), np.ones(17))
    assert "cholesky" in primitives(Factor.of, np.ones((17, 4096)), np.ones(17))


def test_up_to_12_long_columns_are_multiplied_without_a_library():
    def gram(columns):
        return products_of_rows(columns, columns)

    assert "dot_general" not in primitives(gram, np.ones((12, 8192)))
    assert "dot_general" in primitives(gram, np.ones((13, 8192)))
    assert "dot_general" in primitives(gram, np.ones((12, 8191)))


@pytest.mark.skipif(kernel_binder() is None, reason="This JAX makes no kernel.")
def test_a_kernel_has_at_most_12000_operations_on_fewer_than_4096_entries():
    def is_kernel(count, size):
        names = primitives(lambda y: run_as_one_kernel(lambda: sines(y, count)), np.ones(size))
        return "proxlin_kernel" in names

    assert is_kernel(12_000, 4095)
    assert not is_kernel(12_001, 1)
    assert not is_kernel(1, 4096)


def sines(y, count):
    for _ in range(count):
        y = jax.lax.sin(y)
    return y


def is_rerolled(c):
    return rerolled(c, np.ones(2)) is not c


def test_rerolling_starts_from_300_operations():
    def program(length):
        """Return 200 products, their concatenation, and a chain of sines."""
        return lambda x: sines(
            jax.lax.concatenate([jax.lax.mul(x, k + 2.0) for k in range(200)], 0), length - 201
        )

    assert not is_rerolled(program(299))
    assert is_rerolled(program(300))


def branches(count, branch):
    return lambda x: jnp.concatenate([branch(x * (k + 2.0)) for k in range(count)])


def test_rerolling_joins_four_alike_operations():
    assert not is_rerolled(branches(3, lambda y: sines(y, 100)))
    assert is_rerolled(branches(4, lambda y: sines(y, 100)))


def test_rerolling_opens_a_call_of_over_30_operations():
    def calls(length):
        call = jax.jit(lambda y: sines(y, length))
        names = primitives(rerolled(branches(12, call), np.ones(2)), np.ones(2))
        return names.count("jit")

    assert calls(30) == calls(31) + 1
