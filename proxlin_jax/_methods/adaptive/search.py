"""Searching for an acceptable step: the ratio test and the second-order correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.control import select
from ..._core.counts import tally
from ..._core.numerics import divide, inner, norm
from ..._subsolvers.model import Accuracy, Guess, Subsolver
from .site import P, Site
from .stopping import Criteria, Verdict, judge

# Ratios of the actual decrease to the predicted one.
_ACCEPTABLE = 1e-4
_MOST_TRIALS = 60


class Trial(NamedTuple):
    """A trial point `z`, with `c(z)` and the slopes that the subproblem gave.

    Attributes:
        ratio: The actual decrease over the predicted one.
        length: The length of the scaled step.
        firmness: The damping that would about halve the step.
        curved: Whether the curvature of `c` would have improved the prediction.
        solved: Whether the subsolver reached its accuracy.
    """

    z: jax.Array
    c: jax.Array
    w: jax.Array
    v: jax.Array
    ratio: jax.Array
    length: jax.Array
    firmness: jax.Array
    curved: jax.Array
    solved: jax.Array


class Search(NamedTuple):
    """The state of the search, and its outcome.

    Attributes:
        trial: The best trial at the current damping.
        verdict: The last verdict on the site, except that `settled` may come from any trial.
        predicted: The decrease that the uncorrected model promised.
        correction: The linearisation error to add to `c` in the next subproblem.
        corrections: How many corrections this damping has had.
        rejections: How many dampings have failed.
    """

    trial: Trial
    verdict: Verdict
    damping: jax.Array
    predicted: jax.Array
    correction: jax.Array
    corrections: jax.Array
    rejections: jax.Array
    tally: jax.Array
    going: jax.Array

    @property
    def accepted(self) -> jax.Array:
        """Whether the trial point improves on the site."""
        return self.trial.ratio >= P["acc"]


def search(
    site: Site,
    subsolver: Subsolver,
    guess: Guess,
    damping: jax.Array,
    criteria: Criteria,
    wanted: jax.Array,
) -> Search:
    """Raise the damping until a step decreases the objective, or rounding hides the decrease."""
    h = site.problem.h
    zero, no, none = jnp.zeros_like(damping), jnp.asarray(False), jnp.zeros((), int)
    floor = site.noise(guess.w, guess.v) / 10
    relative = P["rel"] if subsolver._needs_matrix else P["fgrel"]
    was_curved = no if site.curvature is None else site.curvature.active

    def attempt(state: Search) -> Search:
        model = subsolver._prepare(site.model(state.damping, state.correction), guess)
        warm = guess._replace(w=state.trial.w, v=state.trial.v)
        step = subsolver._solve(model, warm, Accuracy(relative, floor, wanted & state.going))
        c = site.problem.c(step.z)

        plain = state.corrections == 0
        predicted = jnp.where(plain, model.decrease(step.z, step.u, step.image), state.predicted)
        verdict = select(plain, judge(site, model, step, predicted, criteria), state.verdict)
        verdict = verdict._replace(settled=verdict.settled | state.verdict.settled)

        error = site.visible(c - site.c - step.image)
        actual = -h.change(site.c, step.image + error) - model.g_change(step.z)
        # Where rounding hides the promised decrease, a step is good unless it visibly ascends.
        level = (verdict.flat | verdict.converged) & (actual >= -site.noise(step.w, step.v))
        ratio = jnp.where(predicted > 0, divide(actual, predicted), -1)
        ratio = jnp.where(level & ~(ratio > 0.5), jnp.where(jnp.any(error != 0), 0.5, 1), ratio)
        ratio = jnp.where(jnp.isfinite(actual + jnp.sum(0 * c)), ratio, -jnp.inf)

        # The error costs `w·error` to first order, which curvature would predict. The rest comes
        # from leaving a kink or a narrow valley of `h`, to which a correction would return.
        bent = inner(step.w, error)
        unexplained = jnp.abs(bent - inner(step.u, site.model(zero, zero).bend(step.u)) / 2)
        worthwhile = (jnp.abs(bent) > P["curv"] * predicted) & (
            (actual < P["fast"] * jnp.abs(site.value)) | (not h.function._is_square)
        )
        curved = jnp.where(was_curved, unexplained <= jnp.abs(bent) + site.noise(step.w, step.v), worthwhile)
        length = norm(step.u)
        firmness = divide(divide(jnp.maximum(predicted, 0), length), length)
        trial = Trial(step.z, c, step.w, step.v, ratio, length, firmness, curved, step.solved)
        better = plain | (ratio > state.trial.ratio)
        trial = select(better, trial, state.trial)
        trial = trial._replace(
            w=jnp.where(jnp.isfinite(trial.w), trial.w, 0),
            v=jnp.where(jnp.isfinite(trial.v), trial.v, 0),
        )

        over = verdict.converged | verdict.flat
        astray = -h.change(site.c, step.image) - model.g_change(step.z) - actual - bent
        correct = (
            better
            & ~over
            & (ratio < P["soc"])
            & (state.corrections < P["nsoc"])
            & (~plain | (astray > (1 - P["soc"]) * predicted))
            & (norm(h.weights() * error) < P["kap"] * length)
        )
        reject = ~correct & ~over & (trial.ratio < P["acc"])
        growth = jnp.where(trial.ratio < -100, 10, P["up"])
        raised = jnp.maximum(growth * state.damping, (growth - 1) * trial.firmness)
        return Search(
            trial=trial,
            verdict=verdict,
            damping=jnp.where(reject, raised, state.damping),
            predicted=predicted,
            correction=jnp.where(correct, error, 0),
            corrections=jnp.where(correct, state.corrections + 1, 0),
            rejections=state.rejections + reject,
            tally=state.tally + step.tally + tally(c=1),
            going=correct | (reject & (state.rejections < _MOST_TRIALS) & jnp.isfinite(raised)),
        )

    first = Search(
        trial=Trial(site.x, site.c, guess.w, guess.v, zero, zero, zero, was_curved, ~no),
        verdict=Verdict(no, no, no, zero),
        damping=damping,
        predicted=zero,
        correction=jnp.zeros_like(site.c),
        corrections=none,
        rejections=none,
        tally=tally(),
        going=wanted,
    )
    return jax.lax.while_loop(lambda state: state.going, attempt, first)
