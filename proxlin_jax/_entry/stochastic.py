"""The stochastic prox-linear method, for a user's own training loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._core.conversion import warn_of_rounding
from .._core.records import check, positive
from .._core.trees import PyTree
from .._linearization.chart import check_no_manifolds
from .._linearization.problem import Problem, check_call
from .._paper.prox_linear import ProxLinear, prox_linear_step
from .._subsolvers.choice import minibatch_subsolver
from .._subsolvers.model import Subsolver
from .compiled import compiled


def stochastic_prox_linear(
    c: Callable[..., PyTree],
    h: Any,
    g: Any = None,
    *,
    learning_rate: optax.ScalarOrSchedule,
    subsolver: Subsolver | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Return an Optax optimiser that takes one prox-linear step on each minibatch.

    Call it as `update(None, state, params, args=minibatch)`. It needs no gradient, and ignores
    one. The update minimises `g(z) + h(c(x) + ∇c(x)(z − x)) + ‖z − x‖² / (2t)`, so unlike a
    subgradient step it stops at a kink. Too large a `t` still diverges, because `c` curves.
    A minibatch on which `c` is not finite gives no update.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> import proxlin_jax as pl
    >>> optimizer = pl.stochastic_prox_linear(lambda x, y: x - y, pl.L1Norm(), learning_rate=100.0)
    >>> x = jnp.zeros(())
    >>> updates, _ = optimizer.update(None, optimizer.init(x), x, args=(jnp.array([1, 2, 9]),))
    >>> round(float(optax.apply_updates(x, updates)), 3)
    2.0

    Args:
        c: `c(params, *args)`, as in `solve`, as are `h` and `g`. `h` sums over the minibatch,
            unless `c` is a `FiniteSum`.
        learning_rate: The step size `t`, or an Optax schedule.
        subsolver: How to solve the subproblem. None factorises for few parameters, and otherwise
            takes at most 50 matrix-free steps.
    """
    check_call("c", c, ())
    if not callable(learning_rate):
        check("stochastic_prox_linear", [positive("learning_rate", learning_rate)])
        if learning_rate is None or np.ndim(learning_rate):
            raise TypeError(
                f"`learning_rate` must be one number or a schedule; got {learning_rate!r}."
            )
    if not isinstance(subsolver, Subsolver | None):
        raise TypeError(f"`subsolver` must be None or like `Newton()`; got {subsolver!r}.")

    def init(params: chex.ArrayTree) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def update(
        updates: Any, state: Any, params: Any = None, *, args: tuple[Any, ...] = (), **_: Any
    ) -> tuple[chex.ArrayTree, optax.ScaleByScheduleState]:
        if params is None:
            raise ValueError("Pass the parameters: `update(None, state, params, args=minibatch)`.")
        t = learning_rate(state.count) if callable(learning_rate) else learning_rate
        problem = Problem(c, params, h, g, args=args)
        check_no_manifolds(problem._x0, "stochastic_prox_linear")
        warn_of_rounding(problem, stacklevel=2)
        step = _step(problem, t, subsolver)
        return step, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(init, update)


@compiled
def _step(problem: Problem, t: jax.Array, subsolver: Subsolver | None) -> PyTree:
    composite = problem._composite()
    # Start the dual at 0. The error of an inner solve that is cut short then shrinks with the
    # residuals.
    composite = dataclasses.replace(composite, warm=(composite.h.layout.zeros(), t))
    method = ProxLinear(t, subsolver=subsolver or minibatch_subsolver(composite.c))
    # Adding an update rounds, which may leave the parameters just outside the domain.
    x = composite.start()
    solution, valid = prox_linear_step(composite, method, x)
    step = solution.step + (x - composite.x0)
    return composite.x_layout.unflatten(jnp.where(valid & jnp.isfinite(step).all(), step, 0))
