"""The losses that `least_squares` and `curve_fit` take by name."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.conversion import ARRAY_TYPES
from .._core.numerics import epsilon, norm
from .._core.records import Record, Requirement, positive
from .._core.trees import PyTree, check_broadcasts, per_leaf
from .._tracing.expressions import sealed
from .base import ConvexFunction
from .catalogue.losses import Huber
from .catalogue.norms import GroupL2, L1Norm, LinfNorm, SquaredL2


class _Rho(NamedTuple):
    """A loss `ρ(z)`, with `z = a²`, in forms whose derivatives keep their digits.

    Attributes:
        series: The coefficients of `z` and `z²` in `ρ(z) / z`.
        inner: `ρ` as a function of `z`, for `z ≤ 1`.
        outer: `ρ` as a function of `a` and `1 / z`, for `z > 1`.
    """

    series: tuple[float, float]
    inner: Callable[[jax.Array], jax.Array]
    outer: Callable[[jax.Array, jax.Array], jax.Array]


_CURVED = {
    "soft_l1": _Rho(
        (-1 / 4, 1 / 8),
        lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),
        lambda a, y: 2 * (a * jnp.sqrt(1 + y) - 1),
    ),
    "cauchy": _Rho((-1 / 2, 1 / 3), jnp.log1p, lambda a, y: 2 * jnp.log(a) + jnp.log1p(y)),
    "arctan": _Rho((0, -1 / 3), jnp.arctan, lambda _, y: jnp.pi / 2 - jnp.arctan(y)),
    "geman_mcclure": _Rho((-1, 1), lambda z: z / (1 + z), lambda _, y: 1 / (1 + y)),
    # (1 − (1 − z)³) / 3 up to 1, and constant from there on.
    "tukey": _Rho(
        (-1, 1 / 3), lambda z: z * (1 + z * (z / 3 - 1)), lambda a, _: jnp.full_like(a, 1 / 3)
    ),
}
NONCONVEX = tuple(name for name in _CURVED if name != "soft_l1")
# The maximum of ρ, for the losses that reach it so fast that a poor start can have a gradient of 0.
CEILINGS = {"geman_mcclure": 1.0, "tukey": 1 / 3}
_NAMES = ("linear", "huber", *_CURVED, "l1", "linf")
# Huber's loss of one number is convex, and needs a warp only to act on a norm.
_RHO = {"huber": _Rho((0, 0), lambda z: z, lambda a, _: 2 * a - 1), **_CURVED}


def _as_float(number: Any) -> Any:
    return float(number) if isinstance(number, int) else number


@functools.cache
def _norm(name: str) -> ConvexFunction:
    """Build each norm once, since checking its weight is a visible share of a small fit."""
    return {"linear": SquaredL2(), "l1": L1Norm(), "linf": LinfNorm()}[name]


@dataclasses.dataclass(frozen=True)
class Loss(Record):
    """A loss `Σ f_scale² ρ(r² / f_scale²) / 2`, written as `h(warp(r))` with `h` convex.

    With an `axis`, `r` is each norm along it. A warped loss may have an `f_scale` for each
    residual, and is `r² / 2` where that is infinite.
    """

    name: str
    f_scale: PyTree
    axis: int | None = None

    _static = ("name", "axis")

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in _NAMES:
            raise ValueError(
                f"`loss` must be one of {', '.join(_NAMES)}; got {self.name!r}. For another loss, "
                'pass it to `solve` as `h`. "poisson" needs the counts, so only `curve_fit` has it.'
            )
        if isinstance(self.axis, bool) or not isinstance(self.axis, numbers.Integral | None):
            raise TypeError(f"`loss_axis` must be None or one integer; got {self.axis!r}.")
        scales = jax.tree.leaves(self.f_scale) if self.is_warped else [self.f_scale]
        are_numbers = scales and all(isinstance(s, (*ARRAY_TYPES, int, float)) for s in scales)
        if self.name in _RHO and not are_numbers:
            raise TypeError(f"`f_scale` must be a number or an array; got {self.f_scale!r}.")
        if self.name == "huber" and self.axis is None and np.ndim(self.f_scale):
            raise ValueError('With `loss="huber"`, `f_scale` must be one number.')
        vars(self)["f_scale"] = jax.tree.map(_as_float, self.f_scale)
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        if self.is_warped:
            return [
                Requirement("`f_scale` must be positive", lambda v: v > 0, (self.f_scale,), True)
            ]
        return [positive("f_scale", self.f_scale)]

    @property
    def is_warped(self) -> bool:
        """Whether `warp` changes anything."""
        return self.name in _CURVED or (self.axis is not None and self.name in ("huber", "linf"))

    def h(self) -> ConvexFunction:
        """Return the convex part."""
        if self.name == "l1" and self.axis is not None:
            return GroupL2(axis=self.axis)
        if self.name == "huber" and self.axis is None:
            return Huber(self.f_scale) * self.f_scale
        if self.name in _RHO:
            # A traced `f_scale` cannot raise. If it is invalid, the weight −1 gives the status
            # INVALID.
            signs = [s > 0 for s in jax.tree.leaves(self.f_scale)]
            valid = functools.reduce(operator.and_, (s.all() if np.ndim(s) else s for s in signs))
            return SquaredL2(2.0 * valid - 1)
        return _norm(self.name)

    def infinitely_wide(self) -> "Loss":
        """Return the sum of squares, as a loss that runs the same compiled code as this one."""
        return jax.tree.map(lambda scale: scale + np.inf, self)

    def scales(self, residuals: PyTree) -> PyTree:
        """Return the part of `f_scale` for each array of residuals."""
        leaves, structure = jax.tree.flatten(residuals)
        scales = per_leaf(self.f_scale, residuals, "f_scale")
        for scale, leaf in zip(scales, leaves, strict=True):
            check_broadcasts(scale.shape, leaf.shape, "f_scale")
        return jax.tree.unflatten(structure, scales)

    def norms(self, residual: jax.Array) -> jax.Array:
        """Return the numbers on which the loss acts, with as many axes as `residual`."""
        return jnp.abs(residual) if self.axis is None else norm(residual, self.axis, keepdims=True)

    def warp(self, residuals: PyTree) -> PyTree:
        """Return `r √(ρ(z) / z)`, a smooth function whose square is the loss."""
        if not self.is_warped:
            return residuals
        if self.name == "linf":
            return jax.tree.map(lambda residual: norm(residual, self.axis), residuals)
        return _sealed_warp(self, residuals)

    def _warp(self, residuals: PyTree) -> PyTree:
        return jax.tree.map(self._warp_array, residuals, self.scales(residuals))

    def _warp_array(self, residual: jax.Array, f_scale: jax.Array) -> jax.Array:
        (linear, quadratic), inner, outer = _RHO[self.name]
        size, exempt = self.norms, f_scale == np.inf
        large, f_scale = size(residual) > f_scale, jnp.where(exempt, 1, f_scale)
        ratio = jnp.where(large | exempt, 0, residual) / f_scale
        z = jnp.real(ratio * jnp.conj(ratio))
        z = z if self.axis is None else jnp.sum(z, self.axis, keepdims=True)
        small = z < epsilon(z) ** (1 / 3)
        near, middle = jnp.where(small, z, 0), jnp.where(small, 1, z)
        squares = jnp.where(small, 1 + near * (linear + near * quadratic), inner(middle) / middle)
        far = jnp.where(large, residual, f_scale)
        a = size(far) / f_scale
        sign = jnp.sign(far) if self.axis is None and jnp.isrealobj(far) else far / size(far)
        beyond = sign * f_scale * jnp.sqrt(outer(a, jnp.square(1 / a)))
        return jnp.where(large, beyond, residual * jnp.sqrt(squares))


# The warp already avoids its singularity at 0, so hide it from the guards against `0 * inf`.
_sealed_warp = sealed(Loss._warp)
