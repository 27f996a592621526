"""The one loop that runs every method."""

import dataclasses
import numbers
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._core.records import is_valid
from .._core.status import Status, first_status
from .._execution import lanes
from .._linearization.problem import Composite
from .._runtime.control import while_any
from .._solution import History, Solution
from .adaptive.method import Adaptive
from .base import Method, Phase, State, Tolerance, best_if
from .custom import adapted
from .reporting import report, share_done


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that every entry point takes, as `solve` describes them."""

    method: Method
    rtol: ArrayLike | None
    atol: ArrayLike
    max_steps: ArrayLike
    key: jax.Array | None
    history_length: int | None = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        method: Method | None = None,
        rtol: ArrayLike | None = None,
        atol: ArrayLike = 0.0,
        max_steps: ArrayLike | None = None,
        key: jax.Array | None = None,
        history: bool = False,
        progress: bool = False,
    ) -> Self:
        """Check the options, and fill in their defaults."""
        method = Adaptive() if method is None else method
        if not isinstance(method, Method):
            raise TypeError(
                f"`method` must be None or an instance, like `Adaptive()`; got {method!r}. A "
                "subsolver goes inside a method, as in `Adaptive(Newton())`."
            )
        max_steps = method._default_max_steps if max_steps is None else max_steps
        if rtol is not None:
            _check_limit("rtol", rtol, "iuf")
        _check_limit("atol", atol, "iuf")
        _check_limit("max_steps", max_steps, "iu")
        if history and isinstance(max_steps, jax.core.Tracer):
            raise ValueError("`history=True` needs a `max_steps` that is not traced.")
        history_length = int(np.asarray(max_steps)) + 1 if history else None
        method = adapted(method)
        return cls(method, rtol, atol, max_steps, _key(key), history_length, bool(progress))


class Carry(NamedTuple):
    """What the loop carries. `largest` is the largest stationarity so far, for the progress bar."""

    state: State
    history: History | None
    largest: jax.Array | None


class Loop:
    """A solve in pieces, which `iterate` joins into one program and Python can call in turn.

    It steps until the method ends, runs out of steps, or takes the objective below `floor`.
    """

    def __init__(
        self, problem: Composite, settings: Settings, floor: jax.Array | None = None
    ) -> None:
        self._settings, self._floor = settings, floor
        rtol, atol, *_ = Tolerance.of(settings.rtol, settings.atol, problem.x0)
        recorded = settings.history_length is not None or settings.progress
        self.tolerance = Tolerance(rtol, atol, settings.max_steps, every_step=recorded)
        in_range = (rtol >= 0) & (atol >= 0) & jnp.greater_equal(settings.max_steps, 0)
        self.problem = problem.requiring(in_range & is_valid(settings.method))
        self.phases = settings.method._phases(self.problem, self.tolerance)

    def begin(self) -> Carry:
        """Return the carry before the first phase."""
        settings, history = self._settings, None
        state = settings.method._start(self.problem, settings.key)
        if settings.history_length is not None:
            blank = jnp.full(settings.history_length, jnp.nan, state.value.dtype)
            history = History(blank.at[0].set(state.value), blank, blank.at[0].set(state.step_size))
        return Carry(state, history, jnp.zeros_like(state.value) if settings.progress else None)

    def going(self, carry: Carry) -> jax.Array:
        """Tell whether another pass is due, in any phase."""
        allowed = carry.state.running & (carry.state.steps < self._settings.max_steps)
        return allowed if self._floor is None else allowed & ~(carry.state.value < self._floor)

    def record(self, carry: Carry, state: State) -> Carry:
        """Return the carry with the state after a pass, which the history and the bar then show."""
        largest = carry.largest
        if largest is not None:
            largest = jnp.fmax(largest, jnp.nan_to_num(state.stationarity, posinf=0))
            share = share_done(state, largest, self.tolerance.rtol, self._settings.max_steps)
            report(state, share, finished=False)
        return Carry(state, _record(carry.history, state), largest)

    def run(self, phase: Phase, carry: Carry) -> Carry:
        """Run one phase to its end."""
        return (while_any if phase.has_lanes else lanes.while_loop)(
            lambda carry: self.going(carry) & phase.applies(carry.state),
            lambda carry: self.record(carry, phase.advance(carry.state)),
            carry._replace(state=phase.enter(carry.state)),
        )

    def conclude(self, carry: Carry) -> Solution:
        """Return the result."""
        (state, history, _), c = carry, self.problem.c
        if self._settings.progress:
            report(state, jnp.ones_like(state.value), finished=True)
        status = first_status((state.running, Status.MAX_STEPS), otherwise=state.status)
        if c.pattern is not None:
            fits = self._settings.method._fits_pattern(self.problem, state)
            status = first_status((~fits, Status.INVALID), otherwise=status)
        state = best_if(status != int(Status.SUCCESS), state)
        return Solution(
            x=state.x,
            value=state.value,
            dual=state.dual,
            stationarity=state.stationarity,
            step_size=state.step_size,
            status=status,
            steps=state.steps,
            counts=state.counts,
            history=history,
        )


def iterate(problem: Composite, settings: Settings, floor: jax.Array | None = None) -> Solution:
    """Solve, in one program."""
    loop = Loop(problem, settings, floor)
    carry = loop.begin()
    for phase in loop.phases:
        carry = loop.run(phase, carry)
    return loop.conclude(carry)


def _record(history: History | None, state: State) -> History | None:
    if history is None:
        return None
    return History(
        history.value.at[state.steps].set(state.value),
        history.stationarity.at[state.steps - 1].set(
            state.stationarity, mode="drop", wrap_negative_indices=False
        ),
        history.step_size.at[state.steps].set(state.step_size),
    )


def _check_limit(name: str, value: Any, kinds: str) -> None:
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    if array.ndim or array.dtype.kind not in kinds:
        kind = "number" if "f" in kinds else "integer"
        raise TypeError(f"`{name}` must be one {kind}; got {value!r}.")
    if not traced and not array >= 0:
        raise ValueError(f"`{name}` must be at least 0; got {value}.")


def _key(key: Any) -> jax.Array | None:
    if key is None or jax.dtypes.issubdtype(getattr(key, "dtype", object), jax.dtypes.prng_key):
        return key
    if isinstance(key, numbers.Number) or getattr(key, "dtype", None) != np.uint32:
        raise TypeError(f"`key` must be a JAX random key, like `jax.random.key(0)`; got {key!r}.")
    return jax.random.wrap_key_data(key)
