"""Random small fits, and how the statistics of `curve_fit` compare with independent ones.

Each curve is linear in all its parameters but the last, so a grid gives its exact profiles.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import odrpack
import scipy.optimize
import scipy.stats

import proxlin_jax as pl

POINTS = 12
AGREES, BETTER, PEER_FAILS = "agrees", "better than the peer", "the peer fails"
SAYS_SO, OTHER_MINIMUM, WRONG = "says that it failed", "another local minimum", "wrong"
PLATEAU = "a plateau, marked undetermined"
OUTCOMES = AGREES, BETTER, PEER_FAILS, SAYS_SO, PLATEAU, OTHER_MINIMUM, WRONG


class Family(NamedTuple):
    """The models `a shape(x, k)`, or `a shape(x, k) + b` with an `offset`.

    Attributes:
        span: The range of `x`.
        draw: The range of the true `k`.
        singular: A value of `k` near which the profile changes at every scale.
    """

    shape: Callable[..., Any]
    offset: bool
    span: tuple[float, float]
    draw: tuple[float, float]
    bounds: tuple[float, float] | None = None
    singular: float = 0.0

    def model(self, x: Any, *p: Any, xp: Any = jnp) -> Any:
        """Evaluate it for `(a, k)` or `(a, b, k)`."""
        return p[0] * self.shape(x, p[-1], xp) + (p[1] if self.offset else 0)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of all parameters."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        free = np.full(1 + self.offset, np.inf)
        return np.append(-free, lower), np.append(free, upper)


class _Line(Family):
    """`a x + k`, whose slope alone can run off to infinity."""

    def model(self, x: Any, *p: Any, xp: Any = jnp) -> Any:
        return p[0] * x + p[1]


FAMILIES = {
    "line": _Line(lambda x, k, xp: x, False, (1, 8), (-20, 5)),
    "saturation": Family(lambda x, k, xp: x / (k + x), False, (0.5, 10), (2, 40), singular=-0.5),
    "pole": Family(lambda x, k, xp: 1 / (x - k), False, (3, 7), (-6, 2.5), singular=3),
    "decay": Family(lambda x, k, xp: xp.exp(-k * x), False, (0, 4), (0.1, 2)),
    "bounded decay": Family(lambda x, k, xp: xp.exp(-k * x), True, (0, 4), (0.1, 2), (0.2, 1.5)),
    "peak": Family(lambda x, k, xp: xp.exp(-((x / k) ** 2) / 2), False, (-3, 3), (0.7, 5)),
    "wave": Family(lambda x, k, xp: xp.sin(x + k), False, (0, 4), (-1, 2)),
}
CURVES = [name for name in FAMILIES if name != "line"]


class Case(NamedTuple):
    """A data set. Its `start` is all ones, or is wrong by random factors and signs."""

    family: Family
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    sigma_x: np.ndarray | None
    truth: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, name: str, seed: int, *, errors_in_x: bool = False) -> "Case":
        """Draw one. Its noise is from 1% to 30% of the curve's range."""
        family, rng = FAMILIES[name], np.random.default_rng([seed, *name.encode()])
        x, decades = np.linspace(*family.span, POINTS), (-2, 3) if name == "line" else (-0.5, 1.5)
        a = rng.choice([-1, 1]) * 10 ** rng.uniform(*decades)
        truth = np.array([a, *rng.normal(size=int(family.offset)), rng.uniform(*family.draw)])
        y = family.model(x, *truth, xp=np)
        sigma = np.ptp(y) * 10 ** rng.uniform(-2, -0.5) * rng.uniform(0.7, 1.4, POINTS)
        y, sigma_x = y + sigma * rng.normal(size=POINTS), None
        if errors_in_x:
            sigma_x = np.ptp(x) * 10 ** rng.uniform(-2.5, -1.2) * rng.uniform(0.7, 1.4, POINTS)
            x = x + sigma_x * rng.normal(size=POINTS)
        signs = rng.choice([-1, 1], truth.size, p=[0.15, 0.85])
        rough = truth * signs * np.exp(rng.normal(size=truth.size))
        start = np.clip(rough, *family.box()) if seed % 2 else np.ones(truth.size)
        return cls(family, x, y, sigma, sigma_x, truth, start)

    def fit(self, **options: Any) -> pl.Fit | None:
        """Return our fit, or None if it warns that it failed."""
        bounds = self.family.bounds and self.family.box()
        options |= {"sigma": self.sigma, "sigma_x": self.sigma_x, "bounds": bounds}
        with warnings.catch_warnings():
            warnings.simplefilter("error", pl.SolveWarning)
            try:
                return pl.curve_fit(self.family.model, self.x, self.y, self.start, **options)
            except pl.SolveWarning:
                return None

    def residual(self, p: np.ndarray) -> np.ndarray:
        """Return the ordinary residuals."""
        return (self.family.model(self.x, *p, xp=np) - self.y) / self.sigma


class _Answer(NamedTuple):
    x: np.ndarray
    stderr: np.ndarray
    chi_square: float


def _scipy(case: Case, start: np.ndarray) -> _Answer:
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 500}
    try:
        x, covariance = scipy.optimize.curve_fit(
            lambda x, *p: case.family.model(x, *p, xp=np),
            *(case.x, case.y, start, case.sigma),
            bounds=case.family.box(),
            method="trf",
            jac="cs",
            **tight,
        )
    except (RuntimeError, ValueError):
        return _Answer(start, start * np.nan, np.inf)
    return _Answer(x, np.sqrt(np.diag(covariance)), np.sum(case.residual(x) ** 2))


def _odrpack(case: Case, start: np.ndarray) -> _Answer:
    lower, upper = case.family.box()
    result = odrpack.odr_fit(
        lambda x, p: case.family.model(x, *p, xp=np),
        *(case.x, case.y, np.clip(start, lower + 1e-9, upper - 1e-9)),
        weight_x=case.sigma_x**-2,
        weight_y=case.sigma**-2,
        bounds=case.family.bounds and (np.maximum(lower, -1e30), np.minimum(upper, 1e30)),
        diff_scheme="central",
        sstol=1e-14,
        maxit=500,
    )
    failed = result.info % 10 == 4 or not np.isfinite(result.sum_square)
    return _Answer(result.beta, result.sd_beta, np.inf if failed else result.sum_square)


def _judged(case: Case, peer: Callable[[Case, np.ndarray], _Answer]) -> str:
    """Compare with a peer, which is right if it does as well from the start as from the truth."""
    fit = case.fit()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        theirs, best = (
            peer(case, np.clip(p, *case.family.box())) for p in (case.start, case.truth)
        )
        is_right = theirs.chi_square <= best.chi_square * (1 + 1e-6) < np.inf
        # A peer that runs off toward infinity has no estimate to compare with.
        is_right &= np.all(np.abs(theirs.x) < 1e4 * (1 + np.abs(case.truth)))
        if fit is None:
            return SAYS_SO if is_right else PEER_FAILS
        x, stderr, chi_square = np.array(fit.x), np.array(fit.stderr), float(fit.chi_square)
        if chi_square < theirs.chi_square * (1 - 1e-6):
            return BETTER
        if not is_right:
            return PEER_FAILS
        if chi_square > theirs.chi_square * (1 + 1e-6):
            stays = peer(case, x).chi_square > chi_square * (1 - 1e-6)
            return PLATEAU if np.any(fit.undetermined) else OTHER_MINIMUM if stays else WRONG
    if peer is _odrpack and np.any(fit.at_bound):
        return AGREES  # ODRPACK's errors then treat the parameter as fixed.
    return AGREES if np.allclose(stderr, theirs.stderr, rtol=5e-3, atol=0) else WRONG


def standard_errors(name: str, seed: int) -> str:
    """Return how a fit and its standard errors compare with SciPy's."""
    return _judged(Case.of(name, seed), _scipy)


def errors_in_x(name: str, seed: int) -> str:
    """Return how a fit with `sigma_x` and its standard errors compare with ODRPACK's."""
    return _judged(Case.of(name, seed, errors_in_x=True), _odrpack)


def profiles(name: str, seed: int) -> str:
    """Return how the 95% profile intervals around our fit compare with those of a grid."""
    case = Case.of(name, seed)
    fit = case.fit(profile=0.95)
    if fit is None or np.isnan(ours := np.array([fit.lower, fit.upper])).any():
        return SAYS_SO
    with np.errstate(all="ignore"):
        exact = exact_intervals(case, np.array(fit.x), 0.95, int(fit.dof))
        reach = np.minimum(np.abs(exact - np.array(fit.x)), np.abs(exact) + np.abs(case.truth))
        close = (ours == exact) | (np.isfinite(exact) & (np.abs(ours - exact) <= 0.01 * reach))
    return PEER_FAILS if np.isnan(exact).any() else AGREES if close.all() else WRONG


def exact_intervals(case: Case, p: np.ndarray, level: float, freedom: int) -> np.ndarray:
    """Return the extent of the part of the confidence region that is joined to the fit `p`."""
    family, y, t = case.family, case.y / case.sigma, scipy.stats.t.ppf((1 + level) / 2, freedom)
    threshold = np.sum(case.residual(p) ** 2) * (1 + t**2 / freedom)

    def linear_fits(k: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each `k`'s room below the threshold, and the other estimates and variances."""
        shape = family.shape(case.x, k[:, None], np)
        a = np.stack([shape, np.ones_like(shape)][: 1 + family.offset], -1) / case.sigma[:, None]
        a = np.nan_to_num(a, posinf=0, neginf=0)
        inverse = np.linalg.pinv(a)
        beta = inverse @ y
        room = threshold - np.sum((np.einsum("kij,kj->ki", a, beta) - y) ** 2, 1)
        return room, beta, np.sum(inverse**2, -1)

    ends, far = [], 1e7 * max(1, abs(p[-1]))
    steps = np.geomspace(1e-9, far, 3000)
    grid = np.concatenate([c + s * steps for c in (p[-1], family.singular) for s in (-1, 1)])
    lower, upper = family.bounds or (-far, far)
    grid = np.unique(np.clip(np.append(grid, p[-1]), lower, upper))
    outside = linear_fits(grid)[0] < 0
    for beyond, order, bound in ((grid < p[-1], -1, lower), (grid > p[-1], 1, upper)):
        if (found := np.flatnonzero(outside & beyond)[::order]).size:
            bracket = grid[found[0]], grid[found[0] - order]
            bound = scipy.optimize.brentq(lambda k: linear_fits(np.array([k]))[0][0], *bracket)
        ends.append(bound)
    inside = np.append(grid[(ends[0] < grid) & (grid < ends[1])], np.linspace(*ends, 2000))
    room, beta, variance = linear_fits(inside)
    half = np.sqrt(np.maximum(room, 0)[:, None] * variance)
    result = np.column_stack([[np.min(beta - half, 0), np.max(beta + half, 0)], ends])
    return np.where(np.abs(result) > 1e5 * np.maximum(np.abs(p), 1), np.inf * result, result)
