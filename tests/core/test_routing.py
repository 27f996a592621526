"""Each side of the thresholds that only the traced program shows. `test_plan` has the others."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import proxlin_jax as pl
from proxlin_jax._core.numerics import sum_of_products, total
from proxlin_jax._execution import chunks, lanes
from proxlin_jax._execution.bundles import Bundle
from proxlin_jax._execution.kernel import kernel_binder, run_as_one_kernel
from proxlin_jax._fitting import statistics
from proxlin_jax._linalg.dense import Factor, inverse_of, product, products_of_rows
from proxlin_jax._linalg.elimination.blocks import whitened
from proxlin_jax._linalg.pattern import Pattern, outliers
from proxlin_jax._linearization.ends import by_ends
from proxlin_jax._linearization.gathers import by_reverse_mode
from proxlin_jax._linearization.smooth_map import SmoothMap
from proxlin_jax._tracing.fusion import stored
from proxlin_jax._tracing.jaxprs import equations
from proxlin_jax._tracing.program import _tables, trace
from proxlin_jax._tracing.reductions import evaluate_with_merged_reductions
from proxlin_jax._tracing.rerolling import rerolled
from proxlin_jax._tracing.short_sums import with_short_sums_written_out


def chain(width, length):
    return np.arange(length)[:, None] + np.arange(width)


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


def test_20_small_captured_arrays_are_stacked():
    def is_stacked(count, size):
        return bool(_tables([np.ones(size)] * count))

    assert is_stacked(20, 999)
    assert not is_stacked(19, 999)
    assert not is_stacked(20, 1000)


def test_a_short_sum_has_8_terms_or_64_long_rows():
    def is_written_out(shape, axis):
        terms = np.ones(shape)
        function = with_short_sums_written_out(lambda a: jnp.sum(a, axis), terms)
        return "reduce_sum" not in primitives(function, terms)

    assert is_written_out((99, 8), 1)
    assert not is_written_out((99, 9), 1)
    assert is_written_out((64, 5000), 0)
    assert not is_written_out((65, 5000), 0)


def test_a_large_array_is_stored():
    assert not primitives(stored, np.ones(2**14 - 1))
    assert primitives(stored, np.ones(2**14))


@pytest.mark.parametrize(
    ("count", "reductions"),
    [
        (8, set()),
        (9, {"reduce"}),
        (1024, {"reduce"}),
        (1025, {"reduce_sum"}),
        (8191, {"reduce_sum"}),
        (8192, {"reduce", "reduce_sum"}),  # The blocks, and the empty sum of what is left.
    ],
)
def test_the_form_of_a_sum_follows_its_length(count, reductions):
    assert {"reduce", "reduce_sum"}.intersection(primitives(total, np.ones(count))) == reductions


def test_32_products_are_written_out():
    def products(count):
        return primitives(lambda a: sum_of_products(a, a, 0), np.ones((count, 2)))

    assert "reduce_sum" not in products(32)
    assert "reduce_sum" in products(33)


@pytest.mark.parametrize(("reduction", "longest"), [(jnp.sum, 32), (jnp.max, 16)])
def test_a_kernel_merges_long_reductions(reduction, longest):
    def is_merged(count):
        program = jax.make_jaxpr(reduction)(terms := np.ones(count))
        merged = primitives(lambda a: evaluate_with_merged_reductions(program.jaxpr, [], a), terms)
        return "reduce" in merged

    assert not is_merged(longest)
    assert is_merged(longest + 1)


@pytest.mark.parametrize(
    ("backend", "members", "entries", "width"),
    [
        ("cpu", 252, 1, 63),
        ("cpu", 253, 1, 64),
        ("cpu", 999, 1024, 64),
        ("cpu", 999, 1025, 63),
        ("gpu", 2**17 - 1, 1, 2**17 - 1),
        ("gpu", 2**17 + 1, 256, 2**17),
        ("gpu", 2**17 + 1, 512, 2**16),
    ],
)
def test_the_number_of_lanes(backend, members, entries, width):
    with mock.patch.object(jax, "default_backend", lambda: backend):
        assert lanes._width(members, entries) == width


def test_arrays_of_up_to_128_entries_are_joined():
    assert not jax.eval_shape(Bundle.of, np.ones(128)).apart
    assert jax.eval_shape(Bundle.of, np.ones(129)).apart


@pytest.mark.parametrize(
    ("backend", "members", "entries"), [("cpu", 1024, 256), ("gpu", 2**17, 256)]
)
def test_the_size_of_a_chunk(backend, members, entries):
    def chunk(entries):
        with mock.patch.object(jax, "default_backend", lambda: backend):
            return chunks._chunk_size(trace(jnp.sin, np.ones(entries)))

    assert chunk(1) == chunk(entries) == members
    assert chunk(entries + 1) < members


def test_a_batch_of_over_32_members_runs_on_threads():
    def uses_threads(members):
        with mock.patch.object(chunks, "_on_threads", wraps=chunks._on_threads) as threads:
            pl.batch(jnp.sin)(np.ones(members))
        return threads.called

    assert not uses_threads(32)
    assert uses_threads(33)


def test_an_accelerator_maps_256_solves_at_once():
    def sines(count):
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            return str(jax.make_jaxpr(lambda x: lanes.map_solves(jnp.sin, x))(np.ones(count)))

    assert "f64[255] = sin" in sines(255)
    assert "f64[256] = sin" in sines(257)
