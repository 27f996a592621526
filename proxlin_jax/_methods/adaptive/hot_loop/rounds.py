"""One round of a small smooth fit in a compiled program: the hot loop, and then `examine`.

A single solve evaluates `c` in one place, and hands the loop's last evaluation to `examine`. So its
program holds one copy of the Jacobian's code. A batch would have to store a Jacobian for every
member to do that, and evaluates it again instead.
"""

import jax
import jax.numpy as jnp

from ...._execution import lanes
from ...._execution.bundles import Bundle
from ...._runtime.control import cond, select, while_loop
from ..evaluation import Evaluation, with_hessian
from ..state import Carried, Setup
from .passes import descend, descends, examination, examine, examined_point

# The state, the last evaluation, whether the next pass descends, and whether there is a next pass.
_Kept = tuple[Bundle, Evaluation, jax.Array, jax.Array]


def hot_round(setup: Setup, carried: Carried, going: jax.Array, steps: jax.Array) -> Carried:
    """Take a round from this number of steps, if the solve is `going`."""
    c = setup.problem.c

    # With `jit`, each of these is traced once for both forms of the round.
    @jax.jit
    def evaluate(x: jax.Array) -> Evaluation:
        value, jacobian, operations = c.quick_dense(x)
        return Evaluation(value, jacobian, None, operations)

    @jax.jit
    def advance(bundle: Bundle, evaluation: Evaluation) -> tuple[Bundle, jax.Array]:
        hot = descend(setup, bundle.open(), evaluation)
        return Bundle.of(hot), descends(setup, hot, steps)

    @jax.jit
    def look(carried: Carried, evaluation: Evaluation, running: jax.Array) -> Carried:
        request = examination(setup, carried.hot.open(), evaluation.c)
        request = request._replace(hessian=request.hessian & running)
        return examine(setup, carried, with_hessian(c, evaluation, request), running)

    def hot_pass(bundle: Bundle) -> tuple[Bundle, jax.Array]:
        return advance(bundle, evaluate(bundle.open().memory.z))

    def look_afresh(carried: Carried, running: jax.Array) -> Carried:
        return look(carried, evaluate(examined_point(carried.hot.open())), running)

    def in_lanes(carried: Carried) -> Carried:
        hot = lanes.repeat(hot_pass, carried.hot, going)
        return lanes.when(going, look_afresh, carried._replace(hot=hot))

    def keeping_pass(carry: _Kept) -> _Kept:
        bundle, _, descending, _ = carry
        hot = bundle.open()
        x = jnp.where(descending, hot.memory.z, examined_point(hot))
        advanced, further = advance(bundle, evaluation := evaluate(x))
        bundle, further = select(descending, advanced, bundle), descending & further
        # If the loop has paused at another point than `x`, one more pass only evaluates that.
        stale = descending & jnp.any(examined_point(bundle.open()) != x)
        return bundle, evaluation, further, further | stale

    def alone(carried: Carried) -> Carried:
        blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(setup.problem.x0))
        start = carried.hot, blank, going, going
        hot, evaluation, *_ = while_loop(lambda carry: carry[-1], keeping_pass, start)
        return cond(going, lambda held: look(held, evaluation, going), carried._replace(hot=hot))

    return lanes.unless_batched(alone, in_lanes, carried)
