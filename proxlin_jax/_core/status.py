"""How a solve ended."""

import enum

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike


class Status(enum.IntEnum):
    """How a solve ended. A solution's `status` is an integer array that compares with these."""

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INVALID = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    RUNNING = 7

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Let `Status(array)` work. From Python 3.13 on, `enum` no longer does that by itself."""
        return next((status for status in cls if value == status.value), None)

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The point is stationary.",
    Status.MAX_STEPS: (
        "The solve ran out of steps. Raise `max_steps`, loosen `rtol`, or start closer."
    ),
    Status.STALLED: (
        "No step lowers the objective, but the point is not stationary. Rounding may hide the "
        "remaining progress, as when unknowns are redundant or badly scaled: fix or rescale them, "
        "or try another start. If `c` has a kink, such as `abs` or `maximum`, move that into `h`. "
        "If `c` has a custom derivative, check that it is right. If a robust loss has levelled "
        "off for every residual, raise `f_scale` or pass `graduated=True`."
    ),
    Status.NONFINITE: (
        "The objective or the Jacobian of `c` is NaN or infinite. Check the data and the start, "
        "and keep `x` where `c` is defined with a `Box`."
    ),
    Status.INVALID: (
        "The input is invalid in one of three ways. A traced parameter may be out of range, such "
        "as a negative weight or tolerance, or a lower bound above the upper one: run this problem "
        "outside `jit` and `vmap` to see which. The pattern passed as `sparse` may miss entries of "
        "the Jacobian: try `sparse=True`. In a fit, every data point may be masked or missing."
    ),
    Status.INFEASIBLE: "No nearby point meets the constraints. Check them, or try another start.",
    Status.UNBOUNDED: "The objective decreases without bound. Add bounds or a regulariser as `g`.",
    Status.RUNNING: "The solve has not ended.",
}


def explanation(status: Status, dtype: DTypeLike) -> str:
    """Return the message of a status, for a solve in this precision."""
    if status != Status.STALLED or jnp.finfo(dtype).bits >= 64:
        return status.message
    return (
        "Use float64 first, since float32 often has too few digits: call "
        f'`jax.config.update("jax_enable_x64", True)` and pass float64 arrays. {status.message}'
    )


def first_status(*cases: tuple[jax.Array, Status], otherwise: Status | jax.Array) -> jax.Array:
    """Return the status of the first case that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.int32(value), status)
    return status
