"""Prox-linear methods in JAX for `min g(x) + h(c(x))`, with `g` and `h` convex and `c` smooth."""

from . import _former_names  # noqa: F401
from ._core.counts import Counts
from ._core.manifolds import Manifold, UnitVector
from ._core.status import Status
from ._entry.batch import batch
from ._entry.covariance import covariance
from ._entry.least_squares import least_squares
from ._entry.minimize import Minimum, minimize
from ._entry.solve import solve, sparsity
from ._entry.stationarity import Certificate, certificate, prox_gradient
from ._entry.stochastic import stochastic_prox_linear
from ._fitting.curve_fit import curve_fit
from ._fitting.fit import Fit
from ._functions.base import ConvexFunction
from ._functions.calculus.blocks import Blocks
from ._functions.calculus.rules import Distance, MoreauEnvelope
from ._functions.catalogue.losses import Hinge, Huber, Linear, Logistic, Max, Quantile
from ._functions.catalogue.norms import (
    ElasticNet,
    GroupL2,
    L1Norm,
    L2Norm,
    LinfNorm,
    NuclearNorm,
    SquaredL2,
)
from ._functions.catalogue.sets import (
    Box,
    L1Ball,
    L2Ball,
    NonNegative,
    PSDCone,
    SecondOrderCone,
    Simplex,
)
from ._linearization.finite_sum import FiniteSum
from ._linearization.grey_box import GreyBox
from ._linearization.problem import Problem
from ._methods.adaptive.method import Adaptive
from ._methods.base import Method, State
from ._paper.accelerated import Accelerated
from ._paper.fixed_budget import FixedBudget
from ._paper.inner import DualityGap, DualStationarity, InnerSteps, LinearRate
from ._paper.prox_linear import ProxLinear
from ._paper.schemes.auslender_teboulle import AuslenderTeboulle
from ._paper.schemes.forms import Subproblem
from ._paper.schemes.katyusha import Incremental, Katyusha
from ._paper.schemes.nesterov import Nesterov
from ._paper.schemes.prox_svrg import ProxSVRG
from ._paper.schemes.subscheme import Subscheme
from ._paper.smoothing import Smoothing
from ._plots import plot_convergence, plot_fit
from ._solution import History, Solution, SolveWarning
from ._subsolvers.direct import Direct
from ._subsolvers.fast_gradient import FastGradient
from ._subsolvers.interior_point import InteriorPoint
from ._subsolvers.newton import Newton

__all__ = [
    "Accelerated",
    "Adaptive",
    "AuslenderTeboulle",
    "Blocks",
    "Box",
    "Certificate",
    "ConvexFunction",
    "Counts",
    "Direct",
    "Distance",
    "DualStationarity",
    "DualityGap",
    "ElasticNet",
    "FastGradient",
    "FiniteSum",
    "Fit",
    "FixedBudget",
    "GreyBox",
    "GroupL2",
    "Hinge",
    "History",
    "Huber",
    "Incremental",
    "InnerSteps",
    "InteriorPoint",
    "Katyusha",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "Linear",
    "LinearRate",
    "LinfNorm",
    "Logistic",
    "Manifold",
    "Max",
    "Method",
    "Minimum",
    "MoreauEnvelope",
    "Nesterov",
    "Newton",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Problem",
    "ProxLinear",
    "ProxSVRG",
    "Quantile",
    "SecondOrderCone",
    "Simplex",
    "Smoothing",
    "Solution",
    "SolveWarning",
    "SquaredL2",
    "State",
    "Status",
    "Subproblem",
    "Subscheme",
    "UnitVector",
    "batch",
    "certificate",
    "covariance",
    "curve_fit",
    "least_squares",
    "minimize",
    "plot_convergence",
    "plot_fit",
    "prox_gradient",
    "solve",
    "sparsity",
    "stochastic_prox_linear",
]
