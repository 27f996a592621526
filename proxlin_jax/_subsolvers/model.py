"""The convex subproblem, and what a subsolver takes and returns."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import inner, magnitude
from .._core.records import Record, Requirement
from .._functions.term import Term
from .._linalg.curvature import Curvature, HessianProducts, Hessians
from .._linalg.jacobians import Dense, Jacobian
from .._linearization.finite_sum import Components

Rule = Literal["estimate", "gap", "stationarity", "count", "rate"]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Minimise `g(x + u / scale) + h(c + J u) + damping ‖u‖² / 2 + uᵀ H u / 2` over `u`.

    With `scale = 1`, `damping = 1 / t` and no curvature `H`, this is the paper's `F_t(·; x)`.
    Inside a subsolver, the Jacobian and all subgradients of `g` are taken with respect to `u`.

    Attributes:
        typical: The norms of a typical subgradient of `h` and of `c`, which set starting values.
        curvature: `H` as a dense or sparse matrix.
        components: The components, if `c` is a finite sum.
        linearized: The `origin`, if it is not `(x, scale)`, as in the paper's `S_{t,α}`.
        hessian: `H` as products, in a matrix-free model.
        hessians: The Hessians of `w·c` as products, if a sparse `H` costs too much to form.
            `Direct` chooses the `w`.
    """

    h: Term
    g: Term | None
    x: jax.Array
    c: jax.Array
    jacobian: Jacobian
    scale: jax.Array
    damping: jax.Array
    typical: tuple[jax.Array, jax.Array]
    curvature: Curvature | None = None
    components: Components | None = None
    linearized: tuple[jax.Array, jax.Array] | None = None
    hessian: HessianProducts | None = None
    hessians: Hessians | None = None

    @property
    def origin(self) -> tuple[jax.Array, jax.Array]:
        """The point at which `c` is linearised, and the scale that divides its Jacobian."""
        return self.linearized or (self.x, self.scale)

    @property
    def stretch(self) -> jax.Array:
        """An upper bound on the factor by which scaling has multiplied the Jacobian's norm."""
        return 1 / jnp.min(self.origin[1])

    @property
    def columns(self) -> jax.Array:
        """The dense Jacobian's columns, one per row of the array."""
        assert isinstance(self.jacobian, Dense)
        return self.jacobian.columns

    def hvp(self, u: jax.Array) -> jax.Array:
        """Return `H u`."""
        curvature = self.curvature or self.hessian
        return jnp.zeros_like(u) if curvature is None else curvature.times(u)

    def residual(self, u: jax.Array, w: jax.Array, v: jax.Array) -> jax.Array:
        """Return the model's subgradient at `u`, for these multipliers of `h` and `g`."""
        return self.jacobian.vjp(w) + v + self.damping * u + self.hvp(u)

    def g_steps(self, t: jax.Array) -> jax.Array:
        """Return step sizes for `u`, as close to `t` as the proximal map of `g` allows."""
        t = jnp.broadcast_to(t, self.x.shape)
        return t if self.g is None else self.g.tie(t / self.scale / self.scale) * self.scale**2

    def g_moreau(self, u: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Apply the proximal map of `g` at the step `u`, with the step sizes `t`.

        Return the new point `z`, the step from `x` to it, and a subgradient `v` of `g` there.
        """
        if self.g is None:
            return self.x + u / self.scale, u, jnp.zeros_like(u)
        z, v = self.g.moreau(self.x, u / self.scale, t / self.scale / self.scale)
        # Where `v` is 0 the step is unchanged. Keep `u` there, since `z − x` has fewer digits.
        return z, jnp.where(v == 0, u, (z - self.x) * self.scale), v / self.scale

    def feasible(self, u: jax.Array) -> jax.Array:
        """Return the point of the domain of `g` that is nearest to the end of the step `u`."""
        z = self.x + u / self.scale
        return z if self.g is None else self.g.project(z)

    def g_change(self, z: jax.Array) -> jax.Array:
        """Return `g(z) − g(x)`."""
        return jnp.zeros((), z.dtype) if self.g is None else self.g.change_inside(self.x, z)

    def decrease(self, z: jax.Array, u: jax.Array, image: jax.Array) -> jax.Array:
        """Return how much the model falls from `x` to `z`, leaving out the damping."""
        return -self.h.change(self.c, image) - self.g_change(z) - inner(u, self.hvp(u)) / 2

    def excess(self, gap: jax.Array, residual: jax.Array) -> jax.Array:
        """Return the duality gap of a `Step`, which bounds its value minus the model's minimum."""
        return gap + inner(residual, residual) / (2 * self.damping)

    def h_gap(self, y: jax.Array, offset: jax.Array, w: jax.Array) -> jax.Array:
        """Return `h(y) + h*(w) − w·y`, given that `w` is a subgradient at `y − offset`."""
        return jnp.maximum(self.h.change(y - offset, offset) - inner(w, offset), 0)


class Guess(NamedTuple):
    """A warm start.

    Attributes:
        w: A subgradient of `h`.
        v: A subgradient of `g`.
        step_norm: The expected length of `u`.
        notes: Data that the subsolver saved from the last subproblem, such as a preconditioner or
            an active set. Zeros mean that there is none.
        key: The source of a matrix-free subsolver's random choices.
    """

    w: jax.Array
    v: jax.Array
    step_norm: jax.Array
    notes: Any = None
    key: jax.Array | None = None

    def after(self, step: "Step") -> "Guess":
        """Return the guess for the subproblem that follows `step`."""
        w, v, step_norm = (
            jnp.where(jnp.isfinite(a), a, 0) for a in (step.w, step.v, magnitude(step.u))
        )
        # If the subsolver failed without moving, keep the previous estimate of the step's length.
        step_norm = jnp.where((step_norm == 0) & ~step.solved, self.step_norm, step_norm)
        key = None if self.key is None else jax.random.fold_in(self.key, 1)
        return Guess(w, v, step_norm, self.notes if step.notes is None else step.notes, key)


class Accuracy(NamedTuple):
    """When a subsolver may stop.

    It stops once its error is at most `max(floor, relative * min(decrease, ceiling))`, where
    `decrease` is how much it has lowered the model. If `wanted` is false it need not iterate at
    all, so that the finished members of a batch do not keep its loop running.

    Attributes:
        rule: How the error is measured. Every subsolver supports "estimate", its own estimate, and
            "gap", the certified duality gap. The paper's schemes also support "stationarity", the
            norm of a dual subgradient; "count", which runs `floor` iterations; and "rate", which
            runs the count of Algorithm 6.
    """

    relative: float | jax.Array
    floor: jax.Array
    ceiling: jax.Array
    wanted: jax.Array
    rule: Rule = "estimate"

    def allowance(self, decrease: jax.Array) -> jax.Array:
        """Return the relative part of the tolerance, given the model's decrease so far."""
        return self.relative * jnp.minimum(decrease, self.ceiling)

    def is_met(self, error: jax.Array, decrease: jax.Array) -> jax.Array:
        """Tell whether `error` is small enough, or is NaN, which more iterations cannot repair."""
        return ~(error > jnp.maximum(self.allowance(decrease), self.floor))


class Step(NamedTuple):
    """A subsolver's answer.

    `Model.excess` turns `gap` and `residual` into a certificate of its accuracy.

    Attributes:
        z: The point, in the domain of `g`.
        u: The step to it.
        image: `J u`.
        w: The dual point: a subgradient of `h` near `c + J u`.
        v: A subgradient of `g` near `z`.
        gap: The Fenchel gap of `w` at `c + J u` plus that of `v` at `z`. It is 0 if they are exact
            subgradients there.
        residual: `Jᵀ w + v + damping u + H u`.
        solved: Whether the subsolver reached the accuracy, or the best that rounding allows.
        tally: The operations done.
        notes: New notes for the next `Guess`, if there are any.
        hvp: `H u`, if the subsolver chose `H` from the model's `hessians`.
    """

    z: jax.Array
    u: jax.Array
    image: jax.Array
    w: jax.Array
    v: jax.Array
    gap: jax.Array
    residual: jax.Array
    solved: jax.Array
    tally: jax.Array
    notes: Any = None
    hvp: jax.Array | None = None

    @classmethod
    def nothing(cls, model: Model, guess: Guess) -> "Step":
        """Return the zero step, marked as not solved."""
        u, image = jnp.zeros_like(model.x), jnp.zeros_like(model.c)
        zero, unknown = jnp.zeros((), u.dtype), jnp.full_like(u, jnp.inf)
        return cls(model.x, u, image, guess.w, guess.v, zero, unknown, jnp.asarray(False), tally())


class Subsolver(Record, abc.ABC):
    """A way to minimise a `Model`."""

    #: Whether the Jacobian must be a dense or sparse matrix. Only then may the model have
    #: `curvature`.
    _needs_matrix: ClassVar[bool] = True

    def _requirements(self) -> list[Requirement]:
        limit = getattr(self, "max_steps", None)
        return [Requirement("`max_steps` must be at least 1", lambda n: n >= 1, (limit,))]

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        """Return None if it can handle `h` and `g`, or else what it needs, for an error message."""
        return None

    def _needs_damping(self, h: Term) -> bool:
        """Tell whether the subsolver slows down as the damping falls."""
        return False

    def _takes_hessian(self, h: Term) -> bool:
        """Tell whether a matrix-free model may have a `hessian`."""
        return False

    def _blank_notes(self, h: Term) -> Any:
        """Return the `notes` of a first guess."""
        return None

    def _prepare(self, model: Model, guess: Guess, examining: jax.Array) -> Model:
        """Replace the model's curvature with the nearest that this subsolver can handle.

        If `examining`, the caller only wants the `direction` of negative curvature, and will not
        solve the model.
        """
        return model

    @abc.abstractmethod
    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        """Minimise a model that has been through `_prepare`."""
