"""What every method offers: a state, and pure `init` and `step`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.counts import Counts
from .._core.layout import Layout
from .._core.numerics import epsilon
from .._core.records import Record, is_valid
from .._core.status import Status, first_status
from .._core.trees import PyTree
from .._linearization.chart import check_no_manifolds
from .._linearization.problem import Composite, Problem
from .._runtime.control import select
from .._runtime.solver_config import solver_config


class Tolerance(NamedTuple):
    """The tolerances of `solve`, in the working precision, and its limit on the steps.

    `every_step` asks a method that could take several steps at once to return after each.
    """

    rtol: jax.Array
    atol: jax.Array
    max_steps: ArrayLike | None = None
    every_step: bool = False

    @classmethod
    def of(cls, rtol: ArrayLike | None, atol: ArrayLike, like: jax.Array) -> "Tolerance":
        """Fill in the default `rtol`: half the digits of the working precision."""
        rtol = epsilon(like) ** 0.5 if rtol is None else rtol
        return cls(jnp.asarray(rtol, like.dtype), jnp.asarray(atol, like.dtype))


class Iterate(NamedTuple):
    """A point, the objective there, and its dual point."""

    x: jax.Array
    value: jax.Array
    w: jax.Array

    def unless_beaten_by(self, other: "Iterate") -> "Iterate":
        """Return the iterate with the lower finite value. A tie goes to `other`."""
        return select(jnp.isfinite(other.value) & (other.value <= self.value), other, self)


class Progress(NamedTuple):
    """What a method that need not descend keeps of its path.

    Attributes:
        best: The iterate that a failure returns.
        gradient_scale: The size of a gradient that is not nearly zero.
    """

    best: Iterate
    first_value: jax.Array
    first_stationarity: jax.Array
    gradient_scale: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """Where a method stands: a frozen dataclass, whose attributes are those of a `Solution`.

    Attributes:
        memory: Any pytree that a `Method` of your own carries from step to step. Set it with
            `dataclasses.replace`. The built-in methods pass it on untouched.
    """

    value: jax.Array
    stationarity: jax.Array
    step_size: jax.Array
    status: jax.Array
    steps: jax.Array
    _x: jax.Array
    _w: jax.Array
    _tally: jax.Array
    _memory: Any
    _layouts: tuple[Layout, Layout] = dataclasses.field(metadata={"static": True})
    _progress: Progress | None = None
    memory: PyTree = None

    @property
    def x(self) -> PyTree:
        """The current point, with the structure of `x0`."""
        return self._layouts[0].unflatten(self._x)

    @property
    def dual(self) -> PyTree:
        """The current dual point, with the structure of `c(x)`."""
        return self._layouts[1].unflatten(self._w)

    @property
    def counts(self) -> Counts:
        """The operations done so far."""
        return Counts(self._tally)

    @property
    def running(self) -> jax.Array:
        """Whether another step is due."""
        return self.status == Status.RUNNING


def best_if(condition: jax.Array, state: State) -> State:
    """Go back to the best iterate if `condition` holds. A method that descends is already there."""
    if state._progress is None:
        return state
    x, value, w = select(condition, state._progress.best, Iterate(state._x, state.value, state._w))
    return dataclasses.replace(state, value=value, _x=x, _w=w)


def first_state(
    problem: Composite, x: jax.Array, value: jax.Array, finite: jax.Array, **rest: Any
) -> State:
    """Return the state before any step. `rest` gives the fields that it lacks."""
    finite &= jnp.all(jnp.isfinite(x))
    return State(
        value=value,
        stationarity=jnp.full_like(value, jnp.inf),
        status=first_status(
            (~problem.valid, Status.INVALID), (~finite, Status.NONFINITE), otherwise=Status.RUNNING
        ),
        steps=jnp.zeros((), int),
        _x=jnp.where(problem.valid, x, problem.x0),
        _layouts=(problem.x_layout, problem.h.layout),
        **rest,
    )


class Phase(NamedTuple):
    """One flat loop of a solve: `enter` once, and then `advance` while the state `applies`.

    With `has_lanes`, `advance` runs its own loops in lanes, and leaves an ended state as it is.
    """

    advance: Callable[[State], State]
    applies: Callable[[State], jax.Array | bool] = lambda _: True
    enter: Callable[[State], State] = lambda state: state
    has_lanes: bool = False


class Method(Record):
    """An outer method. `solve` runs `init`, and then `step` while the state is `running`.

    For a method of your own, override both. Build them from the `init` and `step` of a built-in
    method, which test for convergence and keep the counts, and keep the rest in `State.memory`.

    >>> import jax
    >>> import proxlin_jax as pl
    >>> problem = pl.Problem(lambda x: x**2 - 4, 1.0, pl.L1Norm())
    >>> method = pl.Adaptive()
    >>> state, step = method.init(problem), jax.jit(method.step)
    >>> while state.running:
    ...     state = step(problem, state)
    >>> round(float(state.x), 4)
    2.0
    """

    _default_max_steps: ClassVar[int] = 1000

    def init(self, problem: Problem, *, key: jax.Array | None = None) -> State:
        """Return the state at the problem's start, projected onto the domain of `g`."""
        check_no_manifolds(problem._x0, "init")
        with solver_config():
            return self._init(problem._composite().requiring(is_valid(self)), key)

    def step(
        self,
        problem: Problem,
        state: State,
        *,
        rtol: ArrayLike | None = None,
        atol: ArrayLike = 0.0,
    ) -> State:
        """Take one outer step. A state that has ended comes back unchanged."""
        # The method's traced constants may change from one step to the next.
        invalid = state.running & ~is_valid(self)
        status = first_status((invalid, Status.INVALID), otherwise=state.status)
        state = dataclasses.replace(state, status=status)
        with solver_config():
            stepped = self._step(problem._composite(), state, Tolerance.of(rtol, atol, state._x))
        return select(state.running, dataclasses.replace(stepped, memory=state.memory), state)

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        raise self._missing("init")

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        """Take one step. Under `vmap` the state may have ended, and then inner loops should too."""
        raise self._missing("step")

    def _missing(self, name: str) -> TypeError:
        return TypeError(
            f"{type(self).__name__} must define `{name}`, and `Method` has none to inherit. Build "
            f"it on a built-in method's, such as `ProxLinear(t).{name}`."
        )

    def _start(self, problem: Composite, key: jax.Array | None) -> State:
        """Return the state with which the driver enters the `_phases`."""
        return self._init(problem, key)

    def _phases(self, problem: Composite, tolerance: Tolerance) -> list[Phase]:
        """Return the loops that the driver runs in turn."""
        return [Phase(lambda state: self._step(problem, state, tolerance))]

    def _fits_pattern(self, problem: Composite, state: State) -> jax.Array:
        """Tell whether the sparsity pattern holds at the last point."""
        jacobian = problem.c.matrix(state._x)[1]
        norms = jacobian.column_norms(jnp.ones((), state._x.dtype))
        return problem.c.fits_pattern(state._x, jacobian, norms)


def is_unbounded(value: jax.Array, first_value: jax.Array) -> jax.Array:
    """Tell whether the objective has fallen so far that its square would overflow."""
    huge = float(jnp.finfo(value.dtype).max) ** 0.5
    return (value < -huge) & (epsilon(value) * value < -jnp.abs(first_value))
