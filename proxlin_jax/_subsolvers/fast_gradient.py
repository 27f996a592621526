"""The matrix-free fast-gradient loop, with restarts and warm starts."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import divide, epsilon, inner, norm, typical
from .._functions.term import Term
from .._linalg.norms import probe_norms
from .._runtime.control import select, when, while_loop
from .model import Accuracy, Guess, Model, Step, Subsolver

# About the iterations that a well-conditioned subproblem needs.
BRISK_STEPS = 15
_ROW_PROBES = 8
# Add this fraction of the mean squared row norm to each row's, so that a row of nearly zero norm
# does not get a huge dual step size.
_ROW_FLOOR = 0.05
# In that mean, cap each squared norm at this multiple of their geometric mean.
_ROW_CEILING = 1e4
# The primal form has no cheap gap, so it stops once its gradient has fallen by this factor.
FORCING = 0.03
# The dual form skips the computation of its gap for at most this many steps in a row.
_LONGEST_WAIT = 4


class _Pair(NamedTuple):
    """An iterate and its product with `J` or `Jᵀ`. Extrapolating both saves a product."""

    point: jax.Array
    product: jax.Array


class _Review(NamedTuple):
    """An iterate's gap, whether it is accurate enough, and the steps until the next review."""

    gap: jax.Array
    solved: jax.Array
    wait: jax.Array


class _Move(NamedTuple):
    """One proximal gradient step.

    Attributes:
        pair: The new iterate.
        metric: The diagonal metric `M` of the step: the reciprocal of each entry's step size.
        curvature: An estimate of `dᵀ ∇²f d` for the step `d`. The step is too long if this exceeds
            `dᵀ M d`.
        step: The resulting approximate solution of the model, with its gap not yet filled in.
        review: Computes the gap. That takes several passes over the residuals, so not every step
            calls it.
    """

    pair: _Pair
    metric: jax.Array
    curvature: jax.Array
    step: Step
    review: Callable[[], _Review]


class _Iterate(NamedTuple):
    pair: _Pair
    ahead: _Pair  # where the next step starts
    age: jax.Array  # steps since the last restart
    lipschitz: jax.Array
    taken: jax.Array
    wait: jax.Array  # steps until the next review
    step: Step


class _Notes(NamedTuple):
    """The dual's preconditioner: squared row norms, and the Lipschitz constant after scaling."""

    rows: jax.Array
    lipschitz: jax.Array


_Oracle = Callable[[_Pair, jax.Array, Accuracy], _Move]


@dataclasses.dataclass(frozen=True)
class FastGradient(Subsolver):
    """Accelerated proximal gradient steps, each with one `jvp` and one `vjp`.

    It works on the primal problem if `h` is smooth, and otherwise on the dual. The momentum is
    reset when it points uphill. If a step shows that the estimate of the Lipschitz constant is too
    low, the step is rejected and the estimate raised.
    """

    max_steps: int = 2000

    _needs_matrix = False

    def _needs_damping(self, h: Term) -> bool:
        return not h.is_smooth

    def _blank_notes(self, h: Term) -> _Notes | None:
        return None if h.is_smooth else _Notes(h.layout.zeros(), jnp.zeros((), h.layout.dtype))

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        if model.h.is_smooth:
            oracle, pair, lipschitz, setup = _primal(model, accuracy)
        else:
            notes, surveying = surveyed(model, guess, accuracy.wanted)
            oracle, pair = _dual(model, guess.w, notes.rows)
            lipschitz, setup = notes.lipschitz, tally(vjp=1) + surveying

        def advance(state: _Iterate) -> _Iterate:
            ahead, taken = state.ahead, state.taken + 1
            move = oracle(ahead, state.lipschitz, relaxed(accuracy, state.taken))
            change = move.pair.point - ahead.point
            excess = divide(move.curvature, inner(move.metric * change, change))
            too_long = excess > 1
            uphill = inner(move.metric * change, move.pair.point - state.pair.point) < 0
            age = jnp.where(too_long | uphill, 0, state.age + 1)
            pair, momentum = select(too_long, state.pair, move.pair), age / (age + 2)
            due = (~too_long & (move.step.solved | (state.wait < 1))) | (taken >= self.max_steps)
            skipped = _Review(state.step.gap, jnp.asarray(False), state.wait - 1)
            review = when(due & accuracy.wanted, lambda _: move.review(), skipped)
            return _Iterate(
                pair=pair,
                ahead=jax.tree.map(lambda a, b: a + momentum * (a - b), pair, state.pair),
                age=age,
                lipschitz=state.lipschitz * jnp.where(too_long, 1.1 * excess, 1),
                taken=taken,
                wait=review.wait,
                step=move.step._replace(gap=review.gap, solved=review.solved & ~too_long),
            )

        nothing = Step.nothing(model, guess)
        end = while_loop(
            lambda state: accuracy.wanted & ~state.step.solved & (state.taken < self.max_steps),
            advance,
            _Iterate(pair, pair, nothing.gap, lipschitz, jnp.zeros((), int), nothing.gap, nothing),
        )
        each = tally(jvp=1, vjp=1, prox_h=1, prox_g=model.g is not None, inner_steps=1)
        learnt = None if model.h.is_smooth else notes._replace(lipschitz=end.lipschitz)
        return end.step._replace(tally=setup + end.taken * each, notes=learnt)


def relaxed(accuracy: Accuracy, taken: jax.Array) -> Accuracy:
    """Loosen the relative tolerance up to ninefold once over `BRISK_STEPS` steps are taken.

    It is cheaper to move on to a new subproblem with more damping than to finish a slow one.
    """
    overtime = jnp.clip(taken.astype(accuracy.floor.dtype) / BRISK_STEPS, 1, 3)
    return accuracy._replace(relative=accuracy.relative * overtime**2)


def _visible(change: jax.Array, value: jax.Array) -> jax.Array:
    """Return `|change|` minus the rounding error of `value`, or 0 if that is negative."""
    return jnp.maximum(jnp.abs(change) - 64 * epsilon(value) * value, 0)


def _primal(model: Model, accuracy: Accuracy) -> tuple[_Oracle, _Pair, jax.Array, jax.Array]:
    """Minimise the smooth `h(c + J u) + damping ‖u‖² / 2`, plus `g`."""
    h, jacobian = model.h, model.jacobian
    shape = model.g_steps(jnp.ones_like(model.x))
    first = jacobian.vjp(h.gradient(model.c))

    def prox_step(u: jax.Array, gradient: jax.Array, t: jax.Array) -> tuple[jax.Array, ...]:
        z, u_z, v = model.g_moreau(u - t * (gradient + model.damping * u), t)
        return z, u_z, v, gradient + v + model.damping * u_z

    w_size, c_size = model.typical
    lipschitz = model.damping + w_size / c_size
    initial = norm(first + prox_step(jnp.zeros_like(first), first, shape / lipschitz)[2])
    target = jnp.minimum(FORCING, accuracy.relative**0.5) * initial

    def oracle(ahead: _Pair, lipschitz: jax.Array, accuracy: Accuracy) -> _Move:
        w = h.gradient(model.c + ahead.product)
        z, u, v, residual = prox_step(ahead.point, jacobian.vjp(w), shape / lipschitz)
        image = jacobian.jvp(u)
        offset = image - ahead.product
        turn = h.gradient(model.c + image) - w
        largest = jnp.max(jnp.where(w == 0, 0, jnp.abs(image)))
        visible = _visible(offset, jnp.abs(model.c) + largest)
        curvature = inner(jnp.abs(turn), visible) + model.damping * jnp.sum((u - ahead.point) ** 2)
        solved = ~(norm(residual) > jnp.maximum(target, 16 * epsilon(u) * w_size))

        def review() -> _Review:
            gap = model.h_gap(model.c + image, offset, w)
            if accuracy.rule != "gap":
                return _Review(gap, solved, jnp.full_like(gap, jnp.inf))
            enough = solved | (model.excess(gap, residual) <= accuracy.floor)
            return _Review(gap, enough, jnp.zeros_like(gap))

        step = Step(z, u, image, w, v, jnp.zeros_like(curvature), residual, solved, tally())
        return _Move(_Pair(u, image), lipschitz / shape, curvature, step, review)

    pair = _Pair(jnp.zeros_like(model.x), jnp.zeros_like(model.c))
    return oracle, pair, lipschitz, tally(vjp=1, prox_h=1, prox_g=model.g is not None)


def surveyed(model: Model, guess: Guess, wanted: jax.Array) -> tuple[_Notes, jax.Array]:
    """Return the dual's preconditioner, estimated anew if the guess has none, and a tally."""
    unknown = guess.notes.lipschitz == 0
    notes = when(unknown & wanted, lambda _: _survey(model, guess.key), guess.notes)
    return notes, tally(unknown, jvp=_ROW_PROBES)


def _survey(model: Model, key: jax.Array | None) -> _Notes:
    assert key is not None
    rows = probe_norms(model.jacobian.jvp, model.x, key, _ROW_PROBES) ** 2
    mean = jnp.mean(jnp.minimum(rows, _ROW_CEILING * typical(rows)))
    # With rows of norm 1, ‖J‖² is at least max(1, m / n), the mean of the squared singular values.
    lipschitz = jnp.full_like(mean, max(1, rows.size / model.x.size))
    return _Notes(model.h.tie(rows + jnp.where(mean > 0, _ROW_FLOOR * mean, 1)), lipschitz)


def _dual(model: Model, start: jax.Array, rows: jax.Array) -> tuple[_Oracle, _Pair]:
    """Minimise the paper's dual function `φ(w)`, with the rows of the Jacobian equilibrated."""
    h, jacobian, t = model.h, model.jacobian, 1 / model.damping

    def oracle(ahead: _Pair, lipschitz: jax.Array, accuracy: Accuracy) -> _Move:
        z, u, v = model.g_moreau(-t * ahead.product, t)
        image = jacobian.jvp(u)
        steps = lipschitz * t * rows
        w = h.moreau(model.c, image + steps * ahead.point, steps)[1]
        gradient = jacobian.vjp(w)
        residual = gradient - ahead.product
        curvature = t * jnp.sum(_visible(residual, model.typical[0]) ** 2)

        def review() -> _Review:
            gap = model.h_gap(model.c + image, steps * (w - ahead.point), w)
            error = model.excess(gap, residual) - 8 * epsilon(w) * inner(steps * w, w)
            decrease = model.decrease(z, u, image)
            allowed = jnp.maximum(accuracy.allowance(error + decrease), accuracy.floor)
            # The error seldom falls by more than half in a step, so the next review can wait for
            # about log₂(error / allowed) steps.
            halvings = jnp.log2(error / allowed)
            wait = jnp.clip(jnp.nan_to_num(halvings) - 1, 0, _LONGEST_WAIT)
            return _Review(gap, accuracy.is_met(error, decrease), wait)

        step = Step(
            z, u, image, w, v, jnp.zeros_like(curvature), residual, jnp.asarray(False), tally()
        )
        return _Move(_Pair(w, gradient), steps, curvature, step, review)

    return oracle, _Pair(start, jacobian.vjp(start))
