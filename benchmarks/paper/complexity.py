"""Basic operations of the paper's schemes, beside its bounds."""

import warnings
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import proxlin_jax as pl

from ..problems.phase_retrieval import make, misfit
from ..problems.trajectory import trajectory
from ..report import Report


class _Instance:
    """Phase retrieval with 5 unknowns in a ball, on which every constant is known."""

    def __init__(self) -> None:
        p = make(5)
        size = np.linalg.norm(p.signal)
        self.args, self.start, self.g = (p.a, p.b / size**2), p.start / size, pl.L2Ball(1.5)
        self.m = m = len(p.b)
        self.beta = 2 * np.linalg.norm(p.a, 2) * np.linalg.norm(p.a, axis=1).max()
        self.lipschitz, self.norm, self.kappa = m**-0.5, 1.5 * self.beta, 0.1
        self.mu = self.lipschitz * self.beta
        self.sharp, self.smooth = pl.L1Norm(1 / m), 1 / m * pl.Huber(self.kappa)
        self.gap = float(self.sharp(misfit(self.start, *self.args)))  # since inf F ≥ 0

    def run(self, h: Any, method: pl.Method, atol: float = 0.0) -> tuple[float, int]:
        """Return the result's prox-gradient, and the operations spent."""
        solution = pl.solve(
            misfit, self.start, h, self.g, args=self.args, method=method, rtol=0.0, atol=atol
        )
        gradient = pl.prox_gradient(misfit, solution.x, h, self.g, t=1 / self.mu, args=self.args)
        counts = solution.counts
        return float(np.linalg.norm(gradient)), int(
            counts.jvp + counts.vjp + counts.prox_h + counts.prox_g
        )

    def dual_bound(self, epsilon: float, smoothness: float) -> float:
        """Return the paper's count for Algorithm 4 with Algorithm 5."""
        outer = np.ceil(4 * self.mu * (self.gap + 8) / epsilon**2)
        logarithm = np.log(8 * self.norm**4 * self.lipschitz**2 * (1 + outer) ** 4 / self.beta**2)
        return outer * (
            10 + 9 * np.ceil(self.norm * np.sqrt(smoothness / (2 * self.mu)) * logarithm)
        )

    def primal_bound(self, epsilon: float, smoothness: float) -> float:
        """Return the paper's count for Algorithm 6 with Algorithm 5."""
        condition = self.norm**2 * smoothness / self.mu
        outer = np.ceil(4 * self.mu * self.gap / epsilon**2)
        return 8 * outer * np.ceil(np.sqrt(2 * condition) * np.log(condition))

    def budget(self, epsilon: float) -> float:
        """Return the count of iterations that Appendix C asks for."""
        unit = 8 * self.norm / np.sqrt(self.beta * self.gap / self.lipschitz)
        return unit * (1 + 2 * self.mu * self.gap / epsilon**2) ** 1.5


def _draw(axis: Any, name: str, x: Any, measured: Any, bound: Any = None) -> None:
    (line,) = axis.loglog(x, measured, "o-" if len(x) < 10 else "-", label=name, markersize=3)
    if bound is not None:
        axis.loglog(x, bound, "--", color=line.get_color(), linewidth=0.8)


def _against_epsilon(report: Report, smooth_axis: Any, sharp_axis: Any) -> None:
    p, targets = _Instance(), [0.3, 0.1, 0.03, 0.01]
    t, smoothness = 1 / p.mu, 1 / (p.m * p.kappa)
    dual, primal = pl.Nesterov("dual", p.norm), pl.Nesterov("primal", p.norm)
    report.header("scheme", *(f"ε = {epsilon}" for epsilon in targets), "bound at the last")

    def measure(axis: Any, name: str, h: Any, method: Any, bound: Any = None) -> None:
        gradients, operations = zip(*(p.run(h, method(e), e) for e in targets), strict=True)
        bounds = bound and [bound(epsilon) for epsilon in targets]
        missed = ["" if g <= e else " (missed)" for g, e in zip(gradients, targets, strict=True)]
        report.row(
            name, *map("{}{}".format, operations, missed), float(bounds[-1]) if bounds else "none"
        )
        _draw(axis, name, targets, operations, bounds)

    for name, method, bound in (
        ("Algorithm 2", pl.ProxLinear(t, dual, pl.DualityGap()), None),
        ("Algorithm 4", pl.ProxLinear(t, dual, pl.DualStationarity()), p.dual_bound),
        ("Algorithm 6", pl.ProxLinear(t, primal, pl.LinearRate()), p.primal_bound),
        ("Algorithm 9", pl.Accelerated(2 * p.mu, dual, pl.DualStationarity()), None),
        ("Algorithm 10", pl.Accelerated(2 * p.mu, dual, pl.DualityGap()), None),
    ):
        limit = bound and (lambda e, bound=bound: bound(e, smoothness))
        measure(smooth_axis, name, p.smooth, lambda _, method=method: method, limit)
    for name, subsolver, continuation, bound in (
        ("Smoothing, dual", dual, False, p.dual_bound),
        ("Smoothing, primal", primal, False, p.primal_bound),
        ("Continuation, dual", dual, True, None),
    ):
        options = {"form": subsolver.form, "subsolver": subsolver, "continuation": continuation}
        limit = bound and (lambda e, bound=bound: bound(e / 2, 2 * p.lipschitz**2 * p.mu / e**2))
        measure(sharp_axis, name, p.sharp, lambda e, o=options: pl.Smoothing(e, p.beta, **o), limit)
    measure(
        sharp_axis,
        "Fixed budget",
        p.sharp,
        lambda e: pl.FixedBudget(p.budget(e), p.beta, p.gap, jacobian_norm=p.norm),
        lambda e: 4 * p.budget(e),
    )
    for axis, title in ((smooth_axis, "Huber loss"), (sharp_axis, "L1 loss")):
        axis.set(title=title, xlabel="target ε", ylabel="basic operations")
        axis.invert_xaxis()


def _component(x: Any, a: Any, b: Any) -> Any:
    return jnp.sum(a * x) ** 2 - b


def _against_size(report: Report, axis: Any) -> None:
    sizes, t, norm = [100, 1000, 10_000, 100_000], 0.5, 3.0  # unit rows: β = 2 and ‖∇c_i‖ ≤ 3
    h, g, signal = pl.Huber(0.005), pl.L2Ball(1.5), np.array([0.6, 0.0, 0.8])
    report.header("subsolver", *(f"m = {m}" for m in sizes), "‖G‖ at the last")
    for name in ("Nesterov (Algorithm 5)", "Prox-SVRG+", "Katyusha+"):
        operations = []
        for m in sizes:
            a = np.random.default_rng(0).normal(size=(m, 3))
            a /= np.linalg.norm(a, axis=1, keepdims=True)
            subsolver = {
                "N": pl.Nesterov("primal", norm * m**0.5),
                "P": pl.ProxSVRG(norm),
                "K": pl.Katyusha(norm),
            }[name[0]]
            solution = pl.solve(
                pl.FiniteSum(_component),
                signal + 0.03,
                h,
                g,
                args=(a, (a @ signal) ** 2),
                method=pl.ProxLinear(t, subsolver, pl.LinearRate()),
                atol=1e-2,
            )
            counts = solution.counts
            operations.append(m * int(counts.jvp + counts.vjp) + 2 * int(counts.samples))
        report.row(name, *map(float, operations), float(solution.stationarity))
        _draw(axis, name, sizes, operations)
    axis.set(title="Finite sums, to ε = 0.01", xlabel="components m", ylabel="component products")


def _acceleration(report: Report, convex_axis: Any, nonconvex_axis: Any) -> None:
    steps = np.arange(1, 1001)
    # Curvatures at every scale keep some direction slow throughout, so the rates are attained.
    curvatures, start = np.geomspace(1e-8, 1, 60), np.ones(60)
    bowl = pl.Problem(lambda x: jnp.sum(curvatures * x**2) / 2, start, pl.Linear())
    report.header(
        "method, convex instance", "slope of log error against log N, for N from 100 to 1,000"
    )
    for name, method, bound in (
        ("Algorithm 1", pl.ProxLinear(0.5), None),
        ("Algorithm 8", pl.Accelerated(2.0), 4 * (start @ start) / (steps + 1) ** 2),
        ("Algorithm 12", pl.Accelerated(t0=100.0), None),
    ):
        values = trajectory(bowl, method, steps.size).value[1:]
        report.row(name, float(np.polyfit(np.log(steps[99:]), np.log(values[99:]), 1)[0]))
        _draw(convex_axis, name, steps, values, bound)
    convex_axis.set(title="Convex instance", xlabel="steps N", ylabel="F(x) − F*")

    p = _Instance()
    problem, mu = pl.Problem(misfit, p.start, p.smooth, p.g, args=p.args), 2 * p.mu
    squared = 48 * mu * 9 * (mu / steps + p.mu * (steps + 5) / 2) / ((steps + 1) * (2 * steps + 1))
    for name, method, bound in (
        ("Algorithm 1", pl.ProxLinear(1 / mu), np.sqrt(2 * mu * p.gap / steps)),
        ("Algorithm 8", pl.Accelerated(mu), np.sqrt(squared)),
        ("Algorithm 12", pl.Accelerated(), None),
    ):
        gradients = np.minimum.accumulate(
            np.asarray(trajectory(problem, method, steps.size).stationarity[1:])
        )
        _draw(nonconvex_axis, name, steps, gradients, bound)
    nonconvex_axis.set(title="Nonconvex instance", xlabel="steps N", ylabel="least ‖G‖ so far")


def main(report: Report) -> None:
    """Print the counts, and plot them."""
    warnings.simplefilter("ignore", pl.SolveWarning)
    figure, axes = plt.subplot_mosaic("aabbcc;dddeee", figsize=(12, 7.5), layout="constrained")
    _against_epsilon(report, axes["a"], axes["b"])
    _against_size(report, axes["c"])
    _acceleration(report, axes["d"], axes["e"])
    for axis in axes.values():
        axis.legend(fontsize=8)
    figure.suptitle("Measured (solid) and the paper's bounds (dashed)")
    figure.savefig(report.folder / "complexity.png", dpi=80)
