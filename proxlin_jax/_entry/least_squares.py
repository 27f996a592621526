"""Nonlinear least squares with SciPy's losses and bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.numerics import epsilon
from .._core.records import Record, Requirement, positive
from .._core.trees import PyTree, as_inexact, real_dtype
from .._driver import Settings
from .._functions.base import ConvexFunction
from .._functions.losses import Huber
from .._functions.norms import L1Norm, LinfNorm, SquaredL2
from .._methods.problem import Problem, check_call, within
from .._solution import Solution
from .compiled import finish
from .scipy_names import as_box, check_options
from .solve import run

# Each loss ρ(z), and the coefficients of z and z² in the series of ρ(z) / z.
_CURVED: dict[str, tuple[Callable[[jax.Array], jax.Array], float, float]] = {
    "soft_l1": (lambda z: 2 * z / (1 + jnp.sqrt(1 + z)), -1 / 4, 1 / 8),
    "cauchy": (jnp.log1p, -1 / 2, 1 / 3),
    "arctan": (jnp.arctan, 0, -1 / 3),
}
_NAMES = ("linear", "huber", *_CURVED, "l1", "linf")


@dataclasses.dataclass(frozen=True)
class Loss(Record):
    """A loss `Σ f_scale² ρ(r² / f_scale²) / 2`, written as `h(warp(r))` with `h` convex."""

    name: str
    f_scale: ArrayLike

    _static = ("name",)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in _NAMES:
            raise ValueError(
                f"`loss` must be one of {', '.join(_NAMES)}; got {self.name!r}. For another loss, "
                "pass it to `solve` as `h`."
            )
        if isinstance(self.f_scale, int):
            vars(self)["f_scale"] = float(self.f_scale)
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        return [positive("f_scale", self.f_scale)]

    def h(self) -> ConvexFunction:
        """Return the convex part."""
        if self.name == "huber":
            return Huber(self.f_scale) * self.f_scale
        if self.name in _CURVED:
            # An invalid weight carries a traced, invalid `f_scale` into the status.
            return SquaredL2(2.0 * (self.f_scale > 0) - 1)  # type: ignore[operator]
        return {"linear": SquaredL2(), "l1": L1Norm(), "linf": LinfNorm()}[self.name]

    def warp(self, residual: jax.Array) -> jax.Array:
        """Return `r √(ρ(z) / z)`, a smooth function whose square is the loss."""
        if self.name not in _CURVED:
            return residual
        rho, linear, quadratic = _CURVED[self.name]
        ratio = residual / jnp.asarray(self.f_scale, real_dtype(residual))
        z = jnp.real(ratio * jnp.conj(ratio))
        small = z < epsilon(z) ** (1 / 3)
        near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
        return residual * jnp.sqrt(
            jnp.where(small, 1 + near * (linear + near * quadratic), rho(far) / far)
        )


def _warped(x: PyTree, residual: Callable[..., PyTree], loss: Loss, *args: Any) -> PyTree:
    return jax.tree.map(loss.warp, as_inexact(residual(x, *args)))


def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    sparse: Any = False,
    **options: Any,
) -> Solution:
    """Minimise a loss of `residual(x, *args)`, as `scipy.optimize.least_squares` does.

    >>> import proxlin_jax as pl
    >>> solution = pl.least_squares(lambda x: x - 3, 0.0, bounds=(0, 2))
    >>> float(solution.x), float(solution.value)
    (2.0, 0.5)

    Args:
        residual: A smooth function, like `c` in `solve`.
        x0: The start, or an earlier solution.
        args: Further arguments of `residual`.
        bounds: `(lower, upper)`, each a scalar, an array or a pytree like `x0`.
        loss: One of SciPy's "linear", "huber", "soft_l1", "cauchy" and "arctan"; or "l1" for
            `Σ |r|`, or "linf" for `max |r|`.
        f_scale: The residual at which one of SciPy's robust losses starts to level off.
        sparse: See `solve`.
        **options: `method`, `rtol`, `atol`, `max_steps`, `key`, `history` and `progress`, as in
            `solve`.

    Returns:
        The solution, whose `value` is SciPy's `cost`.
    """
    check_options(options)
    check_call("residual", residual, args)
    chosen, box = Loss(loss, f_scale), as_box(bounds)
    args = within(residual, box), chosen, *args
    problem = Problem(_warped, x0, chosen.h(), box, args=args, sparse=sparse)
    return finish(run, problem, Settings.of(**options))
