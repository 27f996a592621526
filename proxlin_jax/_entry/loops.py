"""What the loops around a solve share. Each has a form in Python, and one that is compiled."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._linearization.problem import Problem
from .._methods.driver import Settings
from .._methods.stepwise.loop import runs_in_python
from .._runtime.cache import known_primals

T = TypeVar("T")


def run_loop(
    in_python: Callable[[Problem, Settings], T],
    in_one_program: Callable[[Problem, Settings], T],
    problem: Problem,
    settings: Settings,
) -> T:
    """Run the Python form if the problem's numbers are known, and otherwise the compiled form.

    Under `grad` or `jvp` alone they are known. The loop then runs on their values, and the caller
    must attach the derivative rule.
    """
    if runs_in_python((problem, settings)):
        return in_python(problem, settings)
    if (primals := known_primals((problem, settings))) is None:
        return in_one_program(problem, settings)
    with jax.core.eval_context():
        return run_loop(in_python, in_one_program, *primals)


def with_step_limit(settings: Settings, most: int) -> Settings:
    """Return the settings with `max_steps` lowered to `most`, if it is higher."""
    if isinstance(settings.max_steps, jax.core.Tracer):
        return dataclasses.replace(settings, max_steps=jnp.minimum(settings.max_steps, most))
    if np.asarray(settings.max_steps) > most:
        return dataclasses.replace(settings, max_steps=most)
    return settings
