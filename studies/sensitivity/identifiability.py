"""How well measurements determine parameters: Fisher information, standard errors, correlation and collinearity."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantwire.blocks.errors import InputError, listing, suggest
from plantwire.compose.dae.model import Array
from plantwire.files.saving import FilePath
from plantwire.files.writing import write_table
from plantwire.views.sensitivity import plot_identifiability

_UNSEEN = 1e-6
"""A combination of parameters whose effect is below this fraction of each one's own is lost in the solver's error."""

_ROUNDING = 1e-12


class Identifiability:
    """What measurements can tell of the parameters `wrt`, to first order.

    It is made from the Jacobian of the measurements, each divided by its standard deviation.
    """

    def __init__(self, wrt: Sequence[str], values: Array, sizes: Array, jacobian: Array) -> None:
        self.wrt = tuple(wrt)
        if not np.isfinite(jacobian).all():
            names = listing(path for path, column in zip(wrt, jacobian.T, strict=True) if not np.isfinite(column).all())
            raise InputError(f"the sensitivities to {names} are not finite at every row. Leave those rows out")
        self._values, self._sizes = values, sizes
        # The R of a QR decomposition keeps the columns' lengths and angles, without squaring the condition number.
        padded = np.vstack([jacobian, np.zeros((len(wrt), len(wrt)))])
        self._triangle: Array = np.asarray(np.linalg.qr(padded, mode="r"))
        self._lengths = np.linalg.norm(self._triangle, axis=0)
        # Zero a column that is only rounding error. It could be parallel to another, which would then look
        # undetermined.
        is_real = self._lengths * sizes > _ROUNDING * (self._lengths * sizes).max()
        self._triangle, self._lengths = self._triangle * is_real, self._lengths * is_real
        self._unit = self._triangle / np.where(self._lengths > 0, self._lengths, 1)

    @property
    def fisher(self) -> Any:
        """The Fisher information matrix, as a DataFrame."""
        return self._square(self._triangle.T @ self._triangle)

    @property
    def covariance(self) -> Any:
        """The inverse Fisher matrix, as a DataFrame. A parameter that cannot be determined has infinite variance."""
        return self._square(self._covariance)

    @property
    def correlation(self) -> Any:
        """The correlation of the estimates, as a DataFrame. Parameters that can stand in for each other have ±1."""
        _, singular, vectors = np.linalg.svd(self._unit)
        spread = vectors.T / np.maximum(singular, 1e-3 * _UNSEEN)
        spread /= np.linalg.norm(spread, axis=1, keepdims=True)
        return self._square(np.clip(spread @ spread.T, -1, 1))

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each parameter, in its unit."""
        return dict(zip(self.wrt, np.sqrt(np.diag(self._covariance)).tolist(), strict=True))

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters whose standard error is more than half their size."""
        errors = self.errors
        return tuple(path for path, size in zip(self.wrt, self._sizes, strict=True) if not errors[path] <= size / 2)

    def collinearity(self, *paths: str) -> float:
        """The collinearity index of some parameters, or of all. It is 1 for independent effects.

        An index of n means that the others can compensate a change of one parameter to within 1/n of its effect. From
        about 15 on, the parameters are hard to tell apart.
        """
        for path in paths:
            if path not in self.wrt:
                raise InputError(f"{path!r} is not among the parameters.{suggest(str(path), self.wrt)}")
        columns = [self.wrt.index(path) for path in dict.fromkeys(paths or self.wrt)]
        least = float(np.linalg.svd(self._unit[:, columns], compute_uv=False)[-1])
        return 1 / least if least > 1e-14 else np.inf

    def subset(self, limit: float = 15.0) -> tuple[str, ...]:
        """Parameters that can be fitted together: by falling effect, each that keeps the collinearity below `limit`,
        and that the measurements would determine if it were the only unknown.
        """
        effects, chosen = self._lengths * self._sizes, list[str]()
        for k in np.argsort(-effects, kind="stable"):
            if effects[k] >= 2 and self.collinearity(*chosen, self.wrt[k]) <= limit:
                chosen.append(self.wrt[k])
        return tuple(chosen)

    def reasons(self) -> dict[str, str]:
        """For each undetermined parameter, why it is."""
        correlation, found = self.correlation, {}
        for path in self.undetermined:
            k = self.wrt.index(path)
            others = correlation[path].drop(path)
            if self._lengths[k] * self._sizes[k] < 2:
                found[path] = "it has too little effect on what is measured"
            elif others.abs().max() > 0.9:
                partner = others.abs().idxmax()
                found[path] = f"{partner} can make up for it (correlation {others[partner]:.3f})"
            else:
                found[path] = "the other parameters together can make up for it"
        return found

    def to_frame(self) -> Any:
        """A pandas DataFrame of each parameter's value, its errors, and whether it is determined."""
        import pandas as pd

        return pd.DataFrame(self._columns()).set_index("parameter")

    def save(self, file: FilePath) -> None:
        """Write that table to .csv, .csv.gz, .xlsx or .parquet."""
        write_table(file, self._columns())

    def plot(self, *, file: FilePath | None = None) -> Any:
        """A matplotlib figure of the relative errors and the correlations."""
        return plot_identifiability(self.to_frame(), self.correlation, file)

    def __repr__(self) -> str:
        verdict = f"cannot determine {listing(self.undetermined)}" if self.undetermined else "all determined"
        return f"<Identifiability of {len(self.wrt)} parameters: {verdict}; collinearity {self.collinearity():.3g}>"

    @functools.cached_property
    def _covariance(self) -> Array:
        _, singular, vectors = np.linalg.svd(self._unit)
        seen = singular > _UNSEEN
        spread = vectors[seen].T / singular[seen] / np.where(self._lengths > 0, self._lengths, 1)[:, None]
        covariance: Array = spread @ spread.T
        lost: NDArray[np.bool_] = np.linalg.norm(vectors[~seen], axis=0) > 1e-4
        covariance[lost, :] = covariance[:, lost] = np.nan
        covariance[lost, lost] = np.inf
        return covariance

    def _columns(self) -> dict[str, Any]:
        errors, undetermined = np.sqrt(np.diag(self._covariance)), self.undetermined
        return {
            "parameter": list(self.wrt),
            "value": self._values,
            "error": errors,
            "relative error": errors / self._sizes,
            "determined": np.array([path not in undetermined for path in self.wrt]),
        }

    def _square(self, matrix: Array) -> Any:
        import pandas as pd

        return pd.DataFrame(matrix, index=self.wrt, columns=self.wrt, copy=True)
