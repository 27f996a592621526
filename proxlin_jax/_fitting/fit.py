"""The result of `curve_fit`."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.numerics import divide, norm
from .._core.trees import PyTree, as_inexact
from .._solution import Solution
from .estimates import AT_BOUND, FIXED, NEARLY_UNDETERMINED
from .parameters import Parameters
from .report import Table, batch_rows, estimate_rows, strong_correlations


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Solution):
    """A `Solution` whose `x` holds the fitted parameters. It unpacks as `x, covariance`.

    Attributes:
        covariance: Their estimated covariance, in the order of `names`. NaN if the solve failed.
        lower: The lower ends of the profile intervals, shaped like `x`, or None without `profile`.
        upper: Their upper ends.
    """

    covariance: jax.Array
    # The next four come from `Estimates`. An earlier release's pickle may lack any of the rest.
    _stderr: Any = None
    _factor: Any = None
    _marks: Any = None
    _goodness: Any = None
    _parameters: Parameters | None = None
    lower: PyTree = None
    upper: PyTree = None
    _counted: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def _layout(self) -> Parameters:
        if self._parameters is not None:
            return self._parameters
        n = self.covariance.shape[-1]
        return Parameters(None, ((),) * n, (), tuple(f"p[{k}]" for k in range(n)))

    @property
    def _errors(self) -> Any:
        if self._stderr is not None:
            return self._stderr
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def _recorded(self, part: Any) -> jax.Array:
        if part is None:
            raise ValueError("This fit comes from an earlier release. Fit again to get this field.")
        return jnp.asarray(part)

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the rows of `covariance`, such as "rate" or "heights[2]"."""
        return self._layout.names

    @property
    def stderr(self) -> PyTree:
        """The standard errors, shaped like `x`: 0 if fixed, and infinite if undetermined."""
        return self._layout.shaped(self._errors)

    @property
    def fixed(self) -> PyTree:
        """Which parameters are held, by `fixed` or by equal bounds. It is shaped like `x`."""
        return self._layout.shaped(self._recorded(self._marks) == FIXED)

    @property
    def at_bound(self) -> PyTree:
        """Which of the others ended on a bound, where a standard error means little."""
        return self._layout.shaped(self._recorded(self._marks) == AT_BOUND)

    @property
    def undetermined(self) -> PyTree:
        """Which parameters the data cannot determine."""
        return self._layout.shaped(jnp.isinf(self._errors))

    @property
    def correlation(self) -> jax.Array:
        """The correlation matrix: 0 for a fixed parameter, and NaN for an undetermined one."""
        rows = divide(self._root, self._errors[..., None])
        rows = jnp.where(jnp.isinf(self._errors)[..., None], jnp.nan, rows)
        return jnp.matmul(rows, rows.mT, precision="highest")

    @property
    def chi_square(self) -> jax.Array:
        """The sum of squared residuals in units of `sigma`, or the deviance of a Poisson fit."""
        return self._recorded(self._goodness)[..., 0]

    @property
    def dof(self) -> jax.Array:
        """The degrees of freedom: the points, less the parameters that they determine."""
        return self._recorded(self._goodness)[..., 1].astype(int)

    @property
    def reduced_chi_square(self) -> jax.Array:
        """`chi_square / dof`."""
        return divide(self.chi_square, self.dof, jnp.nan)

    @property
    def aic(self) -> jax.Array:
        """Akaike's information criterion, or NaN under a robust loss. Lower is better."""
        return self._recorded(self._goodness)[..., 2]

    @property
    def bic(self) -> jax.Array:
        """The Bayesian information criterion, likewise."""
        return self._recorded(self._goodness)[..., 3]

    @property
    def _root(self) -> Any:
        """A matrix `R` with `R Rᵀ = covariance`, and rows of 0 for undetermined parameters."""
        if self._factor is not None:
            return self._factor
        values, vectors = jnp.linalg.eigh(jnp.where(jnp.isinf(self.covariance), 0, self.covariance))
        return vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]

    def propagate(self, f: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """Return `f(x)` and its standard error, to first order, for a fit or a batch of them.

        The error is infinite wherever `f` depends on an undetermined parameter.
        """
        if jnp.ndim(self.status):
            return jax.vmap(lambda fit: fit.propagate(f))(self)
        layout = self._layout
        x, free = jnp.asarray(layout.flat(self.x)), layout.free

        def of_free(p: jax.Array) -> tuple[PyTree, PyTree]:
            values = layout.arguments(p, x if layout.fixed else None)
            named = dict(zip(layout.keywords, values, strict=True)) if layout.keywords else None
            result = as_inexact(f(named or layout.whole(p, x)))
            return result, result

        def error(jacobian: jax.Array) -> jax.Array:
            lost = jnp.any((jacobian != 0) & jnp.isinf(self._errors[free]), axis=-1)
            spread = norm(jnp.matmul(jacobian, self._root[free], precision="highest"), axis=-1)
            return jnp.where(lost, jnp.inf, spread)

        jacobian, value = jax.jacfwd(of_free, has_aux=True)(x[free])
        return value, jax.tree.map(error, jacobian)

    def __iter__(self) -> Iterator[Any]:
        """Unpack as SciPy's `popt, pcov`."""
        return iter((self.x, self.covariance))

    def _extras(self) -> dict[str, Any]:
        return {"stderr": self._errors}

    def _table(self) -> Table | None:
        """Return what is printed, or None if the numbers are traced or were never recorded."""
        if self._goodness is None or not self._is_known():
            return None
        fit, flat, names = jax.device_get(self), self._layout.flat, self.names
        title, messages = self._headline("Fit")
        misfit = "deviance" if self._counted else "chi-square"
        # Of a batch, only the fits that succeeded are summarised.
        kept = np.asarray(fit.success | (np.ndim(fit.status) == 0))
        x, errors, marks = (a[kept] for a in (flat(fit.x), fit._stderr, fit._marks))
        chi_square, dof, aic, bic, _ = fit._goodness[kept].T.astype(float)
        reduced = chi_square / np.where(dof > 0, dof, np.nan)
        if np.ndim(fit.status):
            rows = batch_rows(names, x, errors)
            notes = [f"median {misfit} / dof = {np.median(reduced):.4g}"] if len(x) else []
        else:
            ends = [flat(end) for end in (fit.lower, fit.upper) if end is not None]
            rows = estimate_rows(names, x[0], errors[0], ends)
            notes = [f"{misfit} / dof = {chi_square[0]:.6g} / {dof[0]:.0f} = {reduced[0]:.4g}"]
            notes += [f"AIC = {aic[0]:.2f}, BIC = {bic[0]:.2f}"] * bool(np.isfinite(aic[0]))
            with np.errstate(all="ignore"):
                unit = fit._factor / fit._stderr[:, None]
                notes += strong_correlations(names, unit @ unit.T)
            notes += [f"{fit.reached} of the starts reached this fit"] * (fit.reached is not None)
        if fit.outliers is not None:
            notes.append(f"outliers: {fit._outlier_count()}")
        flags = {
            "fixed": marks == FIXED,
            "at a bound": marks == AT_BOUND,
            "undetermined": np.isinf(errors),
            "nearly undetermined": marks == NEARLY_UNDETERMINED,
        }
        rows[0].append("")
        for k, row in enumerate(rows[1:]):
            counts = {flag: int(np.sum(holds[:, k])) for flag, holds in flags.items()}
            said = (f if n == len(x) else f"{f} in {n}" for f, n in counts.items() if n)
            row.append(", ".join(said))
        return Table(title, rows, notes + messages)

    def __repr__(self) -> str:
        table = self._table()
        return super().__repr__() if table is None else table.text()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return None if table is None else table.html()
