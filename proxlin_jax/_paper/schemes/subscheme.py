"""A user's own linearly convergent subscheme, for Algorithm 6."""

import abc
import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.counts import tally
from ..._functions.term import Term
from ..._subsolvers.model import Accuracy, Guess, Model
from .base import SMOOTH_H, Candidate, Rate, Run, Scheme
from .forms import Subproblem, operator_norm, primal_form
from .incremental import SumSubproblem


class Subscheme(Scheme):
    """Subclass this to supply a subsolver of your own, for a smooth `h`.

    Its state is any pytree whose first leaf is the current point. The solution's `counts` includes
    the calls that `init` and `step` make to the `Subproblem`. A call inside a loop or a `vmap` of
    your own is counted only once.

    >>> import proxlin_jax as pl
    >>> class ProximalGradient(pl.Subscheme):
    ...     def rate(self, sub):
    ...         return sub.lipschitz / 2, sub.convexity / (sub.convexity + sub.lipschitz)
    ...     def step(self, sub, x):
    ...         return sub.minimize(sub.gradient(x), x, sub.lipschitz)
    >>> method = pl.ProxLinear(0.4, ProximalGradient(), pl.LinearRate())
    >>> round(float(pl.solve(lambda x: x**2 - 4, 1.0, pl.Huber(), method=method).x), 3)
    2.0
    """

    @abc.abstractmethod
    def rate(self, sub: Subproblem) -> tuple[ArrayLike, ArrayLike]:
        """Return `(γ, τ)` such that `i` steps leave an error of at most `γ (1 − τ)ⁱ ‖x₀ − x*‖²`."""

    def init(self, sub: Subproblem, key: jax.Array) -> Any:
        """Return the first state. By default it is `sub.start`."""
        return sub.start

    @abc.abstractmethod
    def step(self, sub: Subproblem, state: Any) -> Any:
        """Return the next state."""

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        return None if h.is_smooth else SMOOTH_H

    def _set_up(self, model: Model, guess: Guess, accuracy: Accuracy) -> Run:
        assert guess.key is not None
        bound, bounding = operator_norm(model, guess, None)
        sub, bounding_components = _with_components(primal_form(model, bound), model)
        initial, each = _Counter(sub, model), _Counter(sub, model)
        state = self.init(initial.sub, guess.key)
        if jnp.shape(point := jax.tree.leaves(state)[0]) != model.x.shape:
            raise ValueError(
                f"{type(self).__name__}: the first leaf of the state must be the point, of shape "
                f"{model.x.shape}; got shape {jnp.shape(point)}. Put it first in a tuple."
            )
        jax.eval_shape(lambda state: self.step(each.sub, state), state)
        if initial.calls["component"] or each.calls["component"]:
            bounding += bounding_components
        return Run(
            state=state,
            advance=lambda state: self.step(sub, state),
            candidate=lambda state: Candidate(u=jax.tree.leaves(state)[0]),
            setup_tally=bounding + initial.tally(),
            step_tally=each.tally(),
            rate=Rate(*(jnp.asarray(constant, bound.dtype) for constant in self.rate(sub))),
        )


def _with_components(sub: Subproblem, model: Model) -> tuple[Subproblem, jax.Array]:
    """Fill in the fields for the components of `f`, and tally the cost of finding `ℓ`."""
    total = None if model.components is None else SumSubproblem(model, None, 1)

    def gradient(u: jax.Array, i: ArrayLike) -> jax.Array:
        if jnp.ndim(i):
            return jax.vmap(gradient, (None, 0))(u, jnp.asarray(i))
        return sub.gradient(u) if total is None else total.component_gradient(u, jnp.asarray(i))

    sub = dataclasses.replace(sub, component_gradient=gradient, component_lipschitz=sub.lipschitz)
    if total is None:
        return sub, tally()
    sub = dataclasses.replace(sub, components=total.count, component_lipschitz=total.ell)
    return sub, total.tally


class _Counter:
    """Holds a copy `sub` of a subproblem, and counts the calls of its functions."""

    def __init__(self, sub: Subproblem, model: Model) -> None:
        self.calls: collections.Counter[str] = collections.Counter()
        self._model = model
        self.sub = dataclasses.replace(
            sub,
            gradient=self._counted("gradient", sub.gradient),
            minimize=self._counted("minimize", sub.minimize),
            component_gradient=self._counted("component", sub.component_gradient),
        )

    def _counted(self, name: str, function: Any) -> Callable[..., jax.Array]:
        def call(*arguments: Any) -> jax.Array:
            result = function(*arguments)
            self.calls[name] += result.size // self._model.x.size  # One for each row.
            return result

        return call

    def tally(self) -> jax.Array:
        """Return the operations so far. Without a `FiniteSum`, a component is a full gradient."""
        samples = self.calls["component"] * (self._model.components is not None)
        passes = self.calls["gradient"] + self.calls["component"] - samples
        proxes = self.calls["minimize"] * (self._model.g is not None)
        return tally(jvp=passes, vjp=passes, prox_h=passes, prox_g=proxes, samples=samples)
