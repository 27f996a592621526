"""The paper's inner algorithms in plain NumPy, in its own variables, and a problem to run them on.

The problem is `WEIGHT ‖x‖₁ + h((A x)² − B)`.
"""

import itertools

import jax.numpy as jnp
import numpy as np

import proxlin_jax as pl

RNG = np.random.default_rng(0)
A, B, X0 = RNG.normal(size=(8, 3)), RNG.uniform(0, 3, 8), np.array([1.0, -0.5, 0.3])
WEIGHT = 0.4


def misfit(x):
    return jnp.sum(A * x, axis=1) ** 2 - B


def problem(h):
    return pl.Problem(misfit, X0, h, pl.L1Norm(WEIGHT))


def linearize(y):
    return (A @ y) ** 2 - B, 2 * (A @ y)[:, None] * A


# Twice the Jacobian's norm at the start, which bounds it along the iterates.
NORM = 2 * np.linalg.norm(linearize(X0)[1], 2)


def soft(y, amount):
    return np.sign(y) * np.maximum(np.abs(y) - amount, 0)


def huber(y, kappa):
    return np.where(np.abs(y) < kappa, y**2 / (2 * kappa), np.abs(y) - kappa / 2)


def huber_gradient(y, kappa):
    return np.clip(y / kappa, -1, 1)


def algorithm_5(gradient, prox, lipschitz, alpha, x0):
    """Yield each iterate, and the result of the extra prox-gradient step from it."""
    theta, x, total = 0.0, x0, 0.0
    while True:
        k = 2 * (1 + alpha * theta) / lipschitz
        a = (k + np.sqrt(k**2 + 4 * k * theta)) / 2
        v = prox(x0 - total, theta)
        y = (theta * x + a * v) / (theta + a)
        x = prox(y - gradient(y) / lipschitz, 1 / lipschitz)
        theta, total = theta + a, total + a * gradient(x)
        yield x, prox(x - gradient(x) / lipschitz, 1 / lipschitz)


def nth(iterates, count):
    return next(itertools.islice(iterates, count - 1, None))


class Subproblem:
    """`F_{t,α}(·; y, v)` for `h = Huber(kappa)`. By default it is `F_t(·; y)`."""

    def __init__(self, kappa, y, t, alpha=1.0, v=None):
        self.kappa, self.t, self.alpha, self.v = kappa, t, alpha, y if v is None else v
        self.c, self.jacobian = linearize(y)
        self.primal_lipschitz = alpha * NORM**2 / np.min(kappa)
        self.dual_lipschitz = alpha * t * NORM**2

    def linear(self, z):
        return self.c + self.alpha * self.jacobian @ (z - self.v)

    def p(self, z):
        return WEIGHT * np.abs(z).sum() + np.sum((z - self.v) ** 2) / (2 * self.t)

    def prox_p(self, y, s):
        return soft(y + s * self.v / self.t, WEIGHT * s) / (1 + s / self.t)

    def recover(self, w):
        return soft(self.v - self.t * self.jacobian.T @ w, self.t * WEIGHT)

    def dual_gradient(self, w):
        return -self.linear(self.recover(w))

    def gap(self, z, w=None):
        """Return the duality gap at `z` and `w`. By default `w` is the gradient of `h` at `z`."""
        w = huber_gradient(self.linear(z), self.kappa) if w is None else w
        z_w, conjugate = self.recover(w), self.kappa * w @ w / 2
        primal = self.p(z) + huber(self.linear(z), self.kappa).sum() / self.alpha
        return primal - self.p(z_w) - (w @ self.linear(z_w) - conjugate) / self.alpha

    def stationarity(self, z, w=None):
        """Return the bound on `‖G_t‖` that Lemma 5.1 gives from the duality gap."""
        distance = np.sqrt(2 * self.t * max(self.gap(z, w), 0))
        return (np.linalg.norm(z - self.v) + distance) / self.t

    def primal_iterates(self):
        def gradient(z):
            return self.jacobian.T @ huber_gradient(self.linear(z), self.kappa)

        return algorithm_5(gradient, self.prox_p, self.primal_lipschitz, 1 / self.t, self.v)

    def dual_iterates(self, w0):
        def prox(w, s):
            return huber_gradient(w, 1 + s * self.kappa)

        return algorithm_5(self.dual_gradient, prox, self.dual_lipschitz, np.min(self.kappa), w0)

    def by_gap(self, error):
        """Return an `error`-approximate minimiser, as in Algorithms 2 and 10, and the count."""
        for count, (_, z) in enumerate(self.primal_iterates(), 1):
            if self.gap(z) <= error:
                return z, count

    def by_stationarity(self, error, w0):
        """Return the primal and dual points of Algorithms 4 and 9, and the count."""
        for count, (before, w) in enumerate(self.dual_iterates(w0), 1):
            move = self.dual_lipschitz * (before - w)
            if np.linalg.norm(move) <= error:
                zeta = move + self.dual_gradient(w) - self.dual_gradient(before)
                assert np.linalg.norm(zeta) <= error
                return self.recover(w), w, count

    def by_rate(self):
        """Return the point of Algorithm 6, and the count."""
        s = np.sqrt(1 / self.t / (2 * self.primal_lipschitz))
        gamma, tau = self.primal_lipschitz * (1 + s) ** 2 / 4, 1 - (1 + s) ** -2
        count = max(1, int(np.ceil(np.log(4 * self.t * gamma) / tau)))
        return nth(self.primal_iterates(), count)[0], count
