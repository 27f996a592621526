"""What the variance-reduced subschemes for finite sums share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.counts import tally
from ..._core.records import Requirement, positive
from ..._functions.term import Term
from ..._subsolvers.model import Accuracy, Guess, Model
from .base import SMOOTH_H, Candidate, Rate, Run, Scheme
from .forms import primal_minimizer

T = TypeVar("T")
Estimator = Callable[[jax.Array, jax.Array], jax.Array]

# Draw the indices for this many steps at once, since a call to the random generator costs more than
# a small step.
_BLOCK = 512


class SumSubproblem:
    """The subproblem as `(1/m) Σ f_i(u) + p(u)`, with `f_i(u) = h_i(c_i + ∇c_i u)`.

    Attributes:
        count: The number `m` of components.
        ell: A Lipschitz constant `ℓ` of each `∇f_i`.
        alpha: The strong convexity `α` of `p`.
        minimize: See `Subproblem`.
        tally: The operations that finding `ℓ` took.
    """

    def __init__(self, model: Model, jacobian_norm: ArrayLike | None, batch_size: int) -> None:
        if model.components is None:
            raise ValueError(
                "An incremental `subsolver` needs `c` to be a `FiniteSum(component)`, with the "
                "data in `args`."
            )
        self._model, self._components = model, model.components
        self.count, self.batch_size, self.tally = model.components.count, batch_size, tally()
        if jacobian_norm is None:
            jacobian_norm = model.components.largest_norm(model.origin[0])
            self.tally = tally(c=1, vjp=model.components.size)
        norm = jnp.asarray(jacobian_norm, model.x.dtype) * model.stretch
        ell = model.components.largest_smoothness() * norm**2
        self.ell, self.alpha = jnp.where(ell > 0, ell, model.damping), model.damping
        self.minimize = primal_minimizer(model)

    def _gradients(
        self, u: jax.Array, indices: jax.Array, baseline: jax.Array | float
    ) -> tuple[jax.Array, jax.Array]:
        """Return `Components.gradients` in the model's scaled step."""
        x, scale = self._model.origin
        w, gradient = self._components.gradients(x, u / scale, indices, baseline)
        return w, gradient / scale

    def component_gradient(self, u: jax.Array, i: jax.Array) -> jax.Array:
        """Return `∇f_i(u)`."""
        return self._gradients(u, i[None], 0.0)[1]

    def snapshot(self, centre: jax.Array) -> tuple[jax.Array, Estimator]:
        """Return `ṽ = ∇f(centre)`, and the estimator `(u, i) → ṽ + ∇f_i(u) − ∇f_i(centre)`.

        The estimator averages over a batch of indices. It keeps each `∇h_i` at `centre`, so that
        it visits a component once and not twice.
        """
        w, full = self._gradients(centre, jnp.arange(self.count), 0.0)
        return full, lambda u, indices: full + self._gradients(u, indices, w[indices])[1]

    def sweep(
        self, step: Callable[[jax.Array, jax.Array, T], T], state: T, length: Any, key: jax.Array
    ) -> T:
        """Apply `step(j, indices, state)` for `j < length`, with indices drawn uniformly."""

        def block(k: jax.Array, state: T) -> T:
            shape, first = (_BLOCK, self.batch_size), k * _BLOCK
            draws = jax.random.randint(jax.random.fold_in(key, k), shape, 0, self.count)
            size = jnp.minimum(_BLOCK, length - first)
            return jax.lax.fori_loop(0, size, lambda j, s: step(first + j, draws[j], s), state)

        return jax.lax.fori_loop(0, -(-length // _BLOCK), block, state)


class _Epochs(NamedTuple):
    points: Any
    key: jax.Array


@dataclasses.dataclass(frozen=True)
class VarianceReduced(Scheme):
    """A subscheme that runs in epochs, after the one prox-gradient step of Lemma 6.6."""

    jacobian_norm: ArrayLike | None = None
    batch_size: int = 1

    _static = ("batch_size",)
    _proxes_per_step: ClassVar[int]

    def __post_init__(self) -> None:
        self._expect("batch_size", int, "a Python integer")
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        return [
            positive("jacobian_norm", self.jacobian_norm),
            positive("batch_size", self.batch_size),
        ]

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        return None if h.is_smooth else f"{SMOOTH_H}, or the method `Smoothing`"

    def _set_up(self, model: Model, guess: Guess, accuracy: Accuracy) -> Run:
        return self._run(SumSubproblem(model, self.jacobian_norm, self.batch_size), model, guess)

    def _run(self, problem: SumSubproblem, model: Model, guess: Guess) -> Run:
        zero, has_g = jnp.zeros_like(model.x), model.g is not None
        # Lemma 6.6: one proximal gradient step puts the rate in the form of Definition 6.3.
        start = problem.minimize(problem.snapshot(zero)[0], zero, problem.ell)

        def advance(state: _Epochs) -> _Epochs:
            key, now = jax.random.split(state.key)
            return _Epochs(self._epoch(problem, state.points, now), key)

        assert guess.key is not None
        full_pass, proxes = tally(c=1, jvp=1, vjp=1, prox_h=1), has_g * self._proxes_per_step
        samples = tally(self._epoch_length(problem), samples=self.batch_size, prox_g=proxes)
        return Run(
            state=_Epochs(self._first_points(start), guess.key),
            advance=advance,
            candidate=lambda state: Candidate(u=state.points.snapshot),
            setup_tally=problem.tally + full_pass + tally(prox_g=has_g),
            step_tally=full_pass + samples,
            rate=self._rate(problem),
        )

    @abc.abstractmethod
    def _first_points(self, start: jax.Array) -> Any:
        """Return the record that one epoch hands to the next. Its `snapshot` is `x̃`."""

    @abc.abstractmethod
    def _epoch_length(self, problem: SumSubproblem) -> jax.Array:
        """Return the number of steps in an epoch."""

    @abc.abstractmethod
    def _rate(self, problem: SumSubproblem) -> Rate:
        """Return the rate, for which an epoch is one iteration."""

    @abc.abstractmethod
    def _epoch(self, problem: SumSubproblem, points: Any, key: jax.Array) -> Any: ...
