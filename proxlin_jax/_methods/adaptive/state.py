"""What is fixed during a solve by the default method, and what it carries from pass to pass."""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core import routing
from ..._core.numerics import divide
from ..._execution.bundles import Bundle
from ..._linalg.curvature import Curvature
from ..._linalg.sparse_factor import is_drawn_out
from ..._linearization.point import Point
from ..._linearization.problem import Composite
from ..._linearization.smooth_map import SmoothMap
from ..._subsolvers.choice import is_small
from ..._subsolvers.direct import Direct
from ..._subsolvers.model import Subsolver
from ..base import Tolerance


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """A problem, with the way in which it is solved.

    Attributes:
        has_hot_loop: Whether steps come from the normal equations wherever those suffice.
        power: A step is small only if its KKT residual is below `rtol ** power`. A direction with
            singular value `σ` adds only `σ` to that residual, so a power above 1 resolves
            ill-conditioned problems.
    """

    problem: Composite
    subsolver: Subsolver
    tolerance: Tolerance
    has_hot_loop: bool = False
    power: float = 1.5

    @property
    def is_matrix_free(self) -> bool:
        """Whether the Jacobian is known only by its products."""
        return not self.subsolver._needs_matrix

    @property
    def is_dense(self) -> bool:
        """Whether the Jacobian is a dense matrix."""
        return not self.is_matrix_free and self.problem.c.pattern is None

    @property
    def is_large_and_sparse(self) -> bool:
        """Whether it is a sparse matrix, with more unknowns than are always factorised densely."""
        return not (self.is_matrix_free or self.is_dense or is_small(0, self.problem.x0.size))

    @property
    def spares_hessians(self) -> bool:
        """Whether a Hessian would cost about as much as all the passes of a hot loop."""
        m, n = self.problem.c.shape
        return isinstance(m, int) and m * n * n > routing.DEAR_HESSIAN

    @functools.cached_property
    def has_newton_steps(self) -> bool:
        """Whether conjugate gradients can add to a sparse step a Hessian that is not formed."""
        c = self.problem.c
        if c.pattern is None or c.has_hessian or not isinstance(self.subsolver, Direct):
            return False
        return is_drawn_out(c.pattern) and c.has_hessian_products

    @functools.cached_property
    def needs_damping(self) -> bool:
        """Whether the subsolver slows down as the damping falls."""
        return self.subsolver._needs_damping(self.problem.h)


class Purpose(enum.IntEnum):
    """Why `c` is evaluated at the trial point."""

    START = 0
    DERIVATIVES = 1  # The current point lacks some, and takes them from this evaluation.
    STEP = 2
    ESCAPE = 3  # A step along negative curvature.


class Outcome(enum.IntEnum):
    """What became of the trial point."""

    ADOPTED = 0  # It was no step. Its derivatives are now those of the current point.
    ACCEPTED = 1
    CORRECTING = 2  # A second-order correction starts from it.
    REJECTED = 3
    TRAPPED = 4  # It failed to leave a point that has passed the test of success.


class Reason(enum.IntEnum):
    """Why the test of success is due. Where several hold, the last one counts."""

    NONE = 0
    WITHIN_ATOL = 1  # The last subproblem met `atol`.
    SMALL = 2  # The last step met `rtol`.
    SETTLED = 3  # Rounding allows no more progress.


class Proposal(NamedTuple):
    """What the solution of a subproblem predicts.

    Attributes:
        norm: The norm of the scaled step.
        linear: The reduction of the objective that the linearisation predicts.
        predicted: The same, with the curvature of `c`.
        gap: The duality gap that the subsolver left.
        stationarity: The bound on the prox-gradient, in the user's units.
        small: Whether the step meets `rtol`.
        flat: Whether the model offers no reduction that rounding would not hide.
        slight: Whether its reduction is too little to count as progress.
        negligible: Whether rounding hides the objective itself, and all that is left to gain.
        undamped: Whether the damping holds back nothing that rounding would not hide.
        solved: Whether the subsolver reached its accuracy.
        laboured: Whether that took many iterations.
        has_dual: Whether it came from the subsolver, whose dual point `Local` then holds.
    """

    norm: jax.Array
    linear: jax.Array
    predicted: jax.Array
    gap: jax.Array
    stationarity: jax.Array
    small: jax.Array
    flat: jax.Array
    slight: jax.Array
    negligible: jax.Array
    undamped: jax.Array
    solved: jax.Array
    laboured: jax.Array
    has_dual: jax.Array

    @property
    def model_curvature(self) -> jax.Array:
        """The damping that would about halve the step."""
        return divide(divide(jnp.maximum(self.predicted, 0), self.norm), self.norm)


class Counters(NamedTuple):
    """What limits each kind of pass.

    Attributes:
        corrections: The second-order corrections that this step has had.
        attempts: The tries at finding this point's derivatives, or at leaving a saddle point.
        refusals: The steps rejected because an unknown lost its effect.
        idle: A measure of the passes since the last visible progress.
    """

    corrections: jax.Array
    attempts: jax.Array
    refusals: jax.Array
    idle: jax.Array


class Memory(NamedTuple):
    """What steers the steps. Nothing here is as long as `c`, or has a say in the test of success.

    Attributes:
        x: The current point.
        value: The objective there.
        origin: Where its derivatives were taken: at `x`, or beside it if they are undefined there.
        norms: The norms of the Jacobian's columns.
        defined: Whether the derivatives are finite.
        rounding: The rounding error of the objective.
        length: A typical norm of `c`.
        z: The trial point.
        steps: The number of accepted steps, or −1 before the start has been evaluated.
        scale: The diagonal `D` of the scaled step `u = D (z − x)`, or 0 where none is known.
        extent: The largest modulus that each unknown has had.
        natural: The damping that was natural at the start, at which `stationarity` is reported.
        stationarity: That of the last step, whether it was accepted or not.
        ratio: That of the last trial point.
        rejected: Whether the last step was.
        last_norm: The norm of the last scaled step that was accepted.
        curved: Whether the models include the curvature of `c`.
        unit: The factor by which `c` is multiplied in all but `first_value` and `stationarity`.
    """

    x: jax.Array
    value: jax.Array
    origin: jax.Array
    norms: jax.Array
    defined: jax.Array
    rounding: jax.Array
    length: jax.Array
    z: jax.Array
    purpose: jax.Array
    outcome: jax.Array
    reason: jax.Array
    proposal: Proposal
    counters: Counters
    steps: jax.Array
    scale: jax.Array
    extent: jax.Array
    damping: jax.Array
    natural: jax.Array
    first_value: jax.Array
    stationarity: jax.Array
    ratio: jax.Array
    rejected: jax.Array
    last_norm: jax.Array
    curved: jax.Array
    unit: jax.Array | None

    def outside(self, value: jax.Array) -> jax.Array:
        """Return a multiple of the objective in the user's units."""
        return value if self.unit is None else value / self.unit / self.unit

    def in_units(self, c: SmoothMap) -> SmoothMap:
        """Return the map `unit * c`."""
        return c if self.unit is None else c.times(self.unit)

    @property
    def relinearized(self) -> jax.Array:
        """Whether the trial point's derivatives have become the current ones."""
        return self.outcome <= int(Outcome.ACCEPTED)


class Dual(NamedTuple):
    """The last subproblem's dual point, with `v` per unit of `x`, and the rest of a `Guess`."""

    w: jax.Array
    v: jax.Array
    notes: Any
    key: jax.Array | None


class Local(NamedTuple):
    """The arrays as long as `c` that a subsolver and the test of success read.

    Attributes:
        point: The current point with its derivatives.
        image: The dual point is a subgradient of `h` at `point.c + image`.
        noise: The rounding error of each entry of `c`.
        wants_hessian: Whether the trial point is to be evaluated with the Hessian of `w·c`.
        drift: The relative change of a matrix-free Jacobian since its norms were estimated.
    """

    point: Point
    guess: Dual
    image: jax.Array
    noise: jax.Array
    wants_hessian: jax.Array
    drift: jax.Array | None


class Stored(NamedTuple):
    """All that a solve with a hot loop keeps of `Local`, from one step by the subsolver."""

    c: jax.Array
    guess: Dual
    image: jax.Array


class Hot(NamedTuple):
    """The part of the state that is small.

    Attributes:
        normal: The hot loop's `Normal` model at the current point, or None without that loop.
        paused: Whether that loop is waiting for `examine`.
        tally: The operations done so far.
    """

    memory: Memory
    normal: Any
    paused: jax.Array
    status: jax.Array
    tally: jax.Array


class Carried(NamedTuple):
    """All that the method keeps: a `Hot` as a bundle, and the dual point that it reports."""

    hot: Bundle
    local: Any  # `Stored` if there is a hot loop, and otherwise `Local`.
    w: jax.Array


def blank_memory(problem: Composite, x: jax.Array) -> Memory:
    """Return a memory that asks for `c` at `x`, and knows nothing else."""
    zero, zeros, none, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.int32(0), jnp.bool(False)
    # The minimisers of a sum of squares over a set ignore a factor on `c`.
    homogeneous = problem.h.function._is_square and problem.components is None
    homogeneous &= problem.g is None or problem.g.function._is_set
    return Memory(
        x=x,
        value=zero,
        origin=x,
        norms=zeros,
        defined=no,
        rounding=zero,
        length=zero,
        z=x,
        purpose=jnp.int32(Purpose.START),
        outcome=jnp.int32(Outcome.ADOPTED),
        reason=jnp.int32(Reason.NONE),
        proposal=Proposal(zero, zero, zero, zero, zero, no, no, no, no, no, no, no, no),
        counters=Counters(none, none, none, none),
        steps=jnp.full((), -1, int),
        scale=zeros,
        extent=jnp.abs(x),
        damping=zero if problem.warm is None else 1 / problem.warm[1],
        natural=zero,
        first_value=jnp.full_like(zero, jnp.nan),
        stationarity=jnp.full_like(zero, jnp.inf),
        ratio=zero,
        rejected=no,
        last_norm=zero,
        curved=jnp.asarray(problem.h.function._has_linear_part),
        unit=jnp.ones_like(zero) if homogeneous and x.dtype == jnp.float32 else None,
    )


def blank_local(setup: Setup, x: jax.Array, key: jax.Array | None) -> Local:
    """Return arrays of the right shapes, with the first dual point."""
    problem, zeros = setup.problem, jnp.zeros_like(x)
    h, c, linear = problem.h, problem.h.layout.zeros(), problem.h.function._has_linear_part
    # The multiplier of a linear entry is known at once, and only its curvature bounds a step.
    w = problem.first_dual(h.moreau(c, c, 1.0)[1] if linear else c)
    guess = Dual(w, zeros, setup.subsolver._blank_notes(h), None)
    local = Local(Point(x, c, zeros, None, None), guess, c, c, jnp.asarray(linear), None)
    if setup.is_matrix_free:
        key = jax.random.key(0) if key is None else key
        return local._replace(guess=guess._replace(key=key), drift=jnp.zeros((), x.dtype))
    curvature = None
    if problem.c.has_hessian:
        hessian = jnp.zeros(problem.c.hessian_shape, x.dtype)
        curvature = Curvature(hessian, jnp.asarray(False), problem.c.hessian_pattern)
    return local._replace(point=Point(x, c, zeros, problem.c.blank_matrix(), curvature))
