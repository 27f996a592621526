"""Prox-linear methods in JAX for `min g(x) + h(c(x))`, with `g` and `h` convex and `c` smooth."""

from ._core.counts import Counts
from ._core.status import Status
from ._functions.base import ConvexFunction
from ._functions.blocks import Blocks
from ._functions.losses import Hinge, Huber, Linear, Logistic, Max, Quantile
from ._functions.norms import ElasticNet, GroupL2, L1Norm, L2Norm, LinfNorm, NuclearNorm, SquaredL2
from ._functions.rules import Distance, MoreauEnvelope
from ._functions.sets import Box, L1Ball, L2Ball, NonNegative, PSDCone, SecondOrderCone, Simplex
from ._methods.adaptive.method import Adaptive
from ._methods.base import Method, State
from ._methods.problem import Problem
from ._solution import History, Solution, SolveWarning
from ._solve import solve
from ._subsolvers.direct import Direct
from ._subsolvers.fast_gradient import FastGradient
from ._subsolvers.interior_point import InteriorPoint
from ._subsolvers.newton import Newton

__all__ = [
    "Adaptive",
    "Blocks",
    "Box",
    "ConvexFunction",
    "Counts",
    "Direct",
    "Distance",
    "ElasticNet",
    "FastGradient",
    "GroupL2",
    "Hinge",
    "History",
    "Huber",
    "InteriorPoint",
    "L1Ball",
    "L1Norm",
    "L2Ball",
    "L2Norm",
    "Linear",
    "LinfNorm",
    "Logistic",
    "Max",
    "Method",
    "MoreauEnvelope",
    "Newton",
    "NonNegative",
    "NuclearNorm",
    "PSDCone",
    "Problem",
    "Quantile",
    "SecondOrderCone",
    "Simplex",
    "Solution",
    "SolveWarning",
    "SquaredL2",
    "State",
    "Status",
    "solve",
]
