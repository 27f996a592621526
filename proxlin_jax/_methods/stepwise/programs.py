"""The parts of a solve that depend only on the model's shapes, each compiled as one program."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ..._core.layout import Layout
from ..._core.records import is_valid
from ..._execution.bundles import Bundle
from ..._execution.kernel import run_as_one_kernel
from ..._functions.term import PaddedTerm
from ..._linalg.jacobians import Dense
from ..._linearization.problem import Composite, checked_term
from ..._runtime.cache import SMALL
from ..._solution import Solution
from ..adaptive.evaluation import Evaluation, evaluate, request_at_trial
from ..adaptive.hot_loop import passes
from ..adaptive.method import Adaptive
from ..adaptive.passes import reported
from ..adaptive.state import Setup
from ..driver import Carry, Loop, Settings
from .model import Answered, Outline, Query


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A problem without its `c`.

    Where `h` and `g` allow, `x` and `c(x)` are flat vectors, so that problems with different
    pytrees share their programs.

    Attributes:
        length: The number of rows before padding, or None if `h` does not allow padding.
    """

    h: Any
    g: Any
    x0: Any
    warm: Any
    length: Any
    outline: Outline = dataclasses.field(metadata={"static": True})
    layouts: tuple[Layout, Layout] = dataclasses.field(metadata={"static": True})

    def composite(self, answer: tuple[Any, ...] | None = None) -> Composite:
        """Return the problem, with a `c` that returns `answer` at every point."""
        x_layout, y_layout = self.layouts
        h = checked_term(self.h, y_layout, "h")
        h = h if self.length is None else PaddedTerm(h.function, h.layout, self.length)
        g = None if self.g is None else checked_term(self.g, x_layout, "g")
        c, valid = Answered(self.outline, answer), is_valid((self.h, self.g))
        return Composite(c, h, g, self.x0, valid, x_layout, warm=self.warm)


Given = tuple[Skeleton, Settings, Any]


T = TypeVar("T")


def _kernel(program: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(program)
    def as_kernel(*arguments: Any) -> T:
        return run_as_one_kernel(lambda: program(*arguments))

    return as_kernel


class Next(enum.IntEnum):
    """Which program the Python loop is to call."""

    END = 0
    UPDATE = 1
    DESCEND = 2
    EXAMINE = 3


class Stage(NamedTuple):
    """What one program hands to the next.

    Attributes:
        carry: The state of the driver's loop.
        hot: The hot loop's state and the number of steps at its start, if there is a hot loop.
        query: The next input for the model.
    """

    carry: Bundle
    hot: tuple[Bundle, jax.Array] | None
    query: Query


def _loop(given: Given, answer: tuple[Any, ...] | None = None) -> tuple[Loop, Setup]:
    skeleton, settings, floor = given
    loop = Loop(skeleton.composite(answer), settings, floor)
    assert isinstance(settings.method, Adaptive)
    return loop, settings.method._setups(loop.problem, loop.tolerance)[0]


def _stage(loop: Loop, setup: Setup, carry: Carry) -> Stage:
    hot, local, _ = carry.state._memory
    memory = hot.open().memory
    plain = memory.z, local.guess.w, False
    x, w, hessian = plain if setup.has_hot_loop else request_at_trial(memory, local)
    following = int(Next.DESCEND if setup.has_hot_loop else Next.UPDATE) * loop.going(carry)
    query = Query(Query.head_of(following, hessian, x), w)
    return Stage(Bundle.of(carry), (hot, carry.state.steps) if setup.has_hot_loop else None, query)


@SMALL
@_kernel
def begin(skeleton: Skeleton, settings: Settings, floor: Any) -> tuple[Given, Stage]:
    """Return the arguments, now on the device, and the stage before the first pass."""
    loop, setup = _loop(given := (skeleton, settings, floor))
    return given, _stage(loop, setup, loop.begin())


@_kernel
def update(given: Given, carry: Bundle, answer: tuple[Any, ...]) -> Stage:
    """Make one pass of a solve that has no hot loop."""
    (loop, setup), last = _loop(given, answer), carry.open()
    return _stage(loop, setup, loop.record(last, loop.phases[0].advance(last.state)))


@_kernel
def descend(
    given: Given, state: Bundle, first: jax.Array, answer: tuple[Any, Any], operations: jax.Array
) -> tuple[Bundle, jax.Array]:
    """Make one pass of the hot loop. Return its state, and the head of the next query."""
    setup, hot = _loop(given)[1], state.open()
    hot = passes.descend(setup, hot, Evaluation(answer[0], Dense(answer[1]), None, operations))
    going = passes.descends(setup, hot, first)
    following = jnp.where(going, int(Next.DESCEND), int(Next.EXAMINE))
    x = jnp.where(going, hot.memory.z, passes.examined_point(hot))
    return Bundle.of(hot), Query.head_of(following, False, x)


def examination(given: Given, state: Bundle, c: jax.Array) -> Query:
    """Return the query for `examine`, given `c` at the point where the hot loop paused."""
    x, w, hessian = passes.examination(_loop(given)[1], state.open(), c)
    return Query(Query.head_of(jnp.zeros_like(hessian), hessian, x), w)


@_kernel
def examine(given: Given, carry: Bundle, state: Bundle, answer: tuple[Any, ...]) -> Stage:
    """Test for success, or take a step by the subsolver."""
    (loop, setup), last, hot = _loop(given, answer), carry.open(), state.open()
    evaluation = evaluate(setup.problem.c, passes.examination(setup, hot, answer[0]))
    carried = last.state._memory._replace(hot=state)
    carried = passes.examine(setup, carried, evaluation, last.state.running)
    return _stage(loop, setup, loop.record(last, reported(last.state, carried)))


@SMALL
@_kernel
def conclude(given: Given, carry: Bundle) -> Solution:
    """Build the `Solution` from the last state."""
    return _loop(given)[0].conclude(carry.open())
