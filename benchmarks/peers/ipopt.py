"""IPOPT, through CasADi, with exact derivatives from JAX."""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from ..problems.hock_schittkowski import Program

_OPTIONS = {"ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.bound_relax_factor": 0}
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}


class _Callback(casadi.Callback):
    """A function of vectors with these lengths, whose results have these patterns."""

    def __init__(
        self, function: Callable[..., Any], lengths: list[int], results: list[Any]
    ) -> None:
        super().__init__()
        self._function, self._lengths, self._results = jax.jit(function), lengths, results
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._lengths)

    def get_n_out(self) -> int:
        return len(self._results)

    def get_sparsity_in(self, k: int) -> Any:
        return casadi.Sparsity.dense(self._lengths[k])

    def get_sparsity_out(self, k: int) -> Any:
        return self._results[k]

    def eval(self, arguments: list[Any]) -> list[Any]:
        values = self._function(*(argument.full().ravel() for argument in arguments))
        pairs = zip(values, self._results, strict=True)
        return [casadi.project(casadi.DM(np.array(v).reshape(s.shape)), s) for v, s in pairs]


def ipopt(p: Program) -> Callable[..., np.ndarray]:
    """Return a function from a start and bounds to IPOPT's last point."""
    parts, n = [c or (lambda x: x[:0]) for c in (p.eq, p.ineq)], p.start.size
    equations, inequalities = (jax.eval_shape(c, p.start).size for c in parts)
    m, dense = equations + inequalities, casadi.Sparsity.dense

    def g(x: Any) -> Any:
        return jnp.concatenate([c(x) for c in parts])

    def hessian(x: Any, _: Any, weight: Any, multipliers: Any) -> Any:
        return [jax.hessian(lambda x: weight[0] * p.f(x) + multipliers @ g(x))(x)]

    values = _Callback(lambda x, _: (p.f(x), g(x)), [n, 0], [dense(1), dense(m)])
    derivatives = {
        "grad_f": _Callback(lambda x, _: jax.value_and_grad(p.f)(x), [n, 0], [dense(1), dense(n)]),
        "jac_g": _Callback(lambda x, _: (g(x), jax.jacfwd(g)(x)), [n, 0], [dense(m), dense(m, n)]),
        "hess_lag": _Callback(hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    x = casadi.MX.sym("x", n)
    f, constraints = values(x, casadi.MX(0, 1))
    options = {**_OPTIONS, **_QUIET, **derivatives, "no_nlp_grad": True, "ipopt.max_iter": 1000}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": constraints}, options)

    def solve(start: np.ndarray, bounds: Any, _keep: Any = (values, derivatives)) -> np.ndarray:
        lower, upper = bounds or (-np.inf, np.inf)
        most = np.r_[np.zeros(equations), np.full(inequalities, np.inf)]
        return solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=most)["x"].full().ravel()

    return solve
