"""The Python loop over a compiled model and a compiled pass."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from ..._core import routing
from ..._core.layout import Layout
from ..._core.trees import is_complex
from ..._linearization.problem import Problem, check_warm
from ..._runtime.cache import PASSES, is_eager
from ..._solution import Solution
from ..adaptive.method import Adaptive
from ..driver import Settings
from . import programs
from .model import CompiledModel, Query
from .programs import Next, Skeleton


@dataclasses.dataclass(frozen=True)
class Stepwise:
    """A problem split into its compiled `c`, the arrays that `c` reads, and all the rest."""

    model: CompiledModel
    arrays: list[Any]
    skeleton: Skeleton

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> Self | None:
        """Split a small dense problem for the default method. Return None for any other."""
        method, h, g = settings.method, problem._h, problem._g
        if not (
            type(method) is Adaptive
            and (method.subsolver is None or method.subsolver._needs_matrix)
            and not settings.progress
            and problem._pattern is None
            and problem._sum is None
            and runs_in_python((problem, settings))
        ):
            return None
        padded = h._ignores_zeros and not any(map(np.ndim, jax.tree.leaves(h)))
        if (model := CompiledModel.of(problem._c, problem._x0, padded=padded)) is None:
            return None
        if model.outline.rows * model.outline.columns > routing.MOST_STEPWISE_ENTRIES:
            return None
        if padded and is_complex(model.y_layout.like()) and not h._is_square:
            # In a padded vector, `h` would see real and imaginary parts as separate entries. That
            # gives the right value only for a sum of squares.
            padded, model = False, CompiledModel.of(problem._c, problem._x0, padded=False)
            assert model is not None
        x_layout, y_layout, outline, warm = model.x_layout, model.y_layout, model.outline, None
        if problem._warm is not None:
            check_warm(*problem._warm, y_layout)
            dual = np.pad(
                y_layout.flatten_on_host(problem._warm[0]), (0, outline.rows - y_layout.size)
            )
            warm = dual, np.asarray(problem._warm[1], outline.dtype)
        layouts = (
            _flat(outline.columns, outline.dtype) if g is None else x_layout,
            _flat(outline.rows, outline.dtype) if padded else y_layout,
        )
        x0, length = x_layout.flatten_on_host(problem._x0), y_layout.size if padded else None
        skeleton = Skeleton(h, g, x0, warm, length, outline, layouts)
        return cls(model, jax.tree.leaves(problem._c), skeleton)

    def answer(self, query: Query) -> tuple[jax.Array, ...]:
        """Evaluate the model."""
        return self.model.function(*query, *self.arrays)

    def solve(self, settings: Settings, floor: Any = None) -> Solution:
        """Solve. The result may be flat or padded: `restored` gives it the user's structure."""
        given = self.skeleton, dataclasses.replace(settings, key=None), floor
        model = dataclasses.replace(self, arrays=[_on_device(array) for array in self.arrays])
        given, stage = programs.begin(*given)
        passes = _Passes(given)
        while (following := _next(stage.query.head)) != Next.END:
            if following == Next.UPDATE:
                stage = passes(programs.update, stage.carry, model.answer(stage.query))
            else:
                stage = model._round(passes, stage)
        return programs.conclude(given, stage.carry)

    def _round(self, passes: "_Passes", stage: programs.Stage) -> programs.Stage:
        """Run the hot loop until it pauses, and then run `examine` at that point."""
        assert stage.hot is not None
        carry, (hot, first), (head, w) = stage.carry, stage.hot, stage.query
        while True:
            answer, evaluated = self.answer(Query(head, w)), head
            hot, head = passes(programs.descend, hot, first, answer[:2], answer[3])
            if _next(head) != Next.DESCEND:
                break
        if not np.array_equal(np.asarray(head)[2:], np.asarray(evaluated)[2:]):
            answer = self.answer(Query(head, w))
        query = passes(programs.examination, hot, answer[0])
        if np.asarray(query.head)[1]:
            answer = self.answer(query)
        following: programs.Stage = passes(programs.examine, carry, hot, answer)
        return following

    def restored(self, solution: Solution) -> Solution:
        """Give a solution's `x` and `dual` the user's structure."""
        (x_layout, y_layout), model, x, dual = (
            self.skeleton.layouts,
            self.model,
            solution.x,
            solution.dual,
        )
        if x_layout != model.x_layout:
            x = jax.tree.map(jax.device_put, model.x_layout.unflatten(np.asarray(x)))
        if y_layout != model.y_layout:
            layout = model.y_layout.in_working_precision()
            dual = jax.tree.map(jax.device_put, layout.unflatten(np.asarray(dual)[: layout.size]))
        return dataclasses.replace(solution, x=x, dual=dual)


class _Passes:
    """Calls the programs of one solve, and looks each up in the cache only once."""

    def __init__(self, given: programs.Given) -> None:
        self._given, self._leaves = given, jax.tree.leaves(given)
        self._jitted: dict[Any, Any] = {}

    def __call__(self, program: Callable[..., Any], *arguments: Any) -> Any:
        if program not in self._jitted:
            self._jitted[program] = PASSES.jit(program, self._given, *arguments)[0]
        return self._jitted[program](*self._leaves, *jax.tree.leaves(arguments))


def _next(head: jax.Array) -> int:
    return int(np.asarray(head)[0])


def runs_in_python(tree: Any) -> bool:
    """Tell whether a Python loop can drive the solve: nothing is traced, and nothing sharded."""
    if not (is_eager() and jax.sharding.get_abstract_mesh().empty):
        return False
    shardings = (leaf.sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return all(s.num_devices == 1 and not isinstance(s, jax.NamedSharding) for s in shardings)


def _flat(size: int, dtype: np.dtype) -> Layout:
    return Layout.of(jax.ShapeDtypeStruct((size,), dtype), dtype)


def _on_device(array: Any) -> Any:
    """Put a large array on the device once. A small one is faster to pass anew in each call."""
    return jax.device_put(array) if np.size(array) > 4096 else array
