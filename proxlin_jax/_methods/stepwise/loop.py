"""The Python loop over a compiled model and a compiled pass."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from ..._core.layout import Layout
from ..._core.records import is_valid
from ..._core.trees import is_complex
from ..._functions.term import PaddedTerm
from ..._linearization.problem import Composite, Problem, check_warm, checked_term
from ..._runtime.bundles import Bundle
from ..._runtime.cache import LARGE, SMALL, is_eager
from ..._runtime.kernel import run_as_one_kernel
from ..._solution import Solution
from ..adaptive.method import Adaptive
from ..driver import Carry, Loop, Settings
from .model import Answered, CompiledModel, Outline

# A larger Jacobian costs more to hand from the model to the pass than sharing the pass saves.
_MOST_ENTRIES = 2**21


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A problem without its model, on flat vectors wherever `h` and `g` allow.

    Attributes:
        length: The number of rows that are not padding, if `h` allows any.
    """

    h: Any
    g: Any
    x0: Any
    warm: Any
    length: Any
    outline: Outline = dataclasses.field(metadata={"static": True})
    layouts: tuple[Layout, Layout] = dataclasses.field(metadata={"static": True})

    def composite(self, answer: tuple[Any, ...] | None = None) -> Composite:
        """Return the problem, with a `c` that gives this answer."""
        x_layout, y_layout = self.layouts
        h = checked_term(self.h, y_layout, "h")
        h = h if self.length is None else PaddedTerm(h.function, h.layout, self.length)
        g = None if self.g is None else checked_term(self.g, x_layout, "g")
        c, valid = Answered(self.outline, answer), is_valid((self.h, self.g))
        return Composite(c, h, g, self.x0, valid, x_layout, warm=self.warm)


@dataclasses.dataclass(frozen=True)
class Stepwise:
    """A problem as a compiled model, the arrays that the model reads, and a skeleton."""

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
        if model.outline.rows * model.outline.columns > _MOST_ENTRIES:
            return None
        if padded and is_complex(model.y_layout.like()) and not h._is_square:
            # Its two parts lie apart in the vector, and only a square treats them apart.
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

    def answer(self, request: Any) -> tuple[jax.Array, ...]:
        """Evaluate the model."""
        return self.model.function(request, *self.arrays)

    def solve(self, settings: Settings, floor: Any = None) -> Solution:
        """Solve, and return a solution with the skeleton's layouts."""
        given = self.skeleton, dataclasses.replace(settings, key=None), floor
        arrays = [_on_device(array) for array in self.arrays]
        given, carry, request = _begin(*given)
        answer = self.model.function(request, *arrays)
        advance, leaves = LARGE.jit(_advance, given, carry, answer)
        moving, structure = jax.tree.flatten(carry)
        fixed = leaves[: -len(moving) - len(answer)]
        going = np.asarray(request)[0]
        while going:
            moving, request = advance(*fixed, *moving, *answer)
            if going := np.asarray(request)[0]:
                answer = self.model.function(request, *arrays)
        return _conclude(given, jax.tree.unflatten(structure, moving))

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


def runs_in_python(tree: Any) -> bool:
    """Tell whether Python may decide on what is computed from these arrays."""
    if not (is_eager() and jax.sharding.get_abstract_mesh().empty):
        return False
    shardings = (leaf.sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return all(s.num_devices == 1 and not isinstance(s, jax.NamedSharding) for s in shardings)


def _flat(size: int, dtype: np.dtype) -> Layout:
    return Layout.of(jax.ShapeDtypeStruct((size,), dtype), dtype)


def _on_device(array: Any) -> Any:
    """Move a large array once. A small one travels faster with each call."""
    return jax.device_put(array) if np.size(array) > 4096 else array


_Given = tuple[Skeleton, Settings, Any]


def _request(skeleton: Skeleton, loop: Loop, carry: Carry) -> jax.Array:
    return skeleton.outline.join(carry.state._memory.request, loop.going(carry))


@SMALL
def _begin(skeleton: Skeleton, settings: Settings, floor: Any) -> tuple[_Given, Bundle, jax.Array]:
    """Return the arguments, now on the device, with the first carry and the first request."""

    def begin() -> tuple[Bundle, jax.Array]:
        loop = Loop(skeleton.composite(), settings, floor)
        return Bundle.of(carry := loop.begin()), _request(skeleton, loop, carry)

    return (skeleton, settings, floor), *run_as_one_kernel(begin)


def _advance(given: _Given, carry: Bundle, answer: tuple[Any, ...]) -> tuple[list[Any], jax.Array]:
    skeleton, settings, floor = given

    def advance() -> tuple[list[Any], jax.Array]:
        loop = Loop(skeleton.composite(answer), settings, floor)
        following = loop.advance(loop.phases[0], carry.open())
        return jax.tree.leaves(Bundle.of(following)), _request(skeleton, loop, following)

    return run_as_one_kernel(advance)


@SMALL
def _conclude(given: _Given, carry: Bundle) -> Solution:
    skeleton, settings, floor = given
    loop = Loop(skeleton.composite(), settings, floor)
    return run_as_one_kernel(lambda: loop.conclude(carry.open()))
