"""A fitted mean: the softmax of a linear function, with an intercept for each group."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from keras_cc.regressor._curvature import Covariance
from keras_cc.regressor._rows import Rows, normal_nodes, of_groups

_NODES = 256  # Over which a new group's intercepts are averaged,
_ENTRIES = 2**16  # in parts of about this size.


class Mean(NamedTuple):
    basis: np.ndarray  # `[D, K]` contrasts of the classes that occur.
    floor: np.ndarray  # The share of each class that does not, and 0 for the others.
    coefficients: np.ndarray  # `[features, D]`
    intercepts: np.ndarray  # `[groups, D]`
    new_group: np.ndarray  # The covariance of an unknown group's intercepts.
    covariance: Covariance

    def contrasts(self, rows: Rows) -> np.ndarray:
        return np.asarray(rows.x @ self.coefficients + of_groups(self.intercepts, rows.groups))

    def shares(self, rows: Rows, z: np.ndarray | None = None) -> np.ndarray:
        """At the contrasts `z`, or the fitted ones."""
        return self._expected(lambda shares: shares, rows, self.contrasts(rows) if z is None else z)

    def slopes(self, rows: Rows) -> np.ndarray:
        """The `[rows, K, D]` derivatives of `shares` in the contrasts."""
        return self._expected(
            lambda shares: slopes_of(shares, self.basis), rows, self.contrasts(rows)
        )

    def _expected(
        self, function: Callable[..., np.ndarray], rows: Rows, z: np.ndarray
    ) -> np.ndarray:
        """A function of each row's shares. A new group's is averaged over its intercepts."""
        values, new = function(self._softmax(z, rows.present)), rows.groups < 0
        if len(self.intercepts) and new.any():
            shifts = normal_nodes(len(self.basis), _NODES) @ np.linalg.cholesky(self.new_group).T
            step = max(_ENTRIES // values[new].size, 1)
            parts = np.split(shifts, range(step, len(shifts), step))
            each = (self._softmax(z[new] + part[:, None], rows.present[new]) for part in parts)
            values[new] = sum(function(shares).sum(0) for shares in each) / len(shifts)
        return values

    def _softmax(self, z: np.ndarray, present: np.ndarray) -> np.ndarray:
        occurs = present & (self.floor == 0)
        shares = special.softmax(np.where(occurs, z @ self.basis, -1e30), -1) * occurs
        shares = shares + self.floor * present
        return np.asarray(shares / shares.sum(-1, keepdims=True))


def slopes_of(shares: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The `[..., K, D]` derivatives of a softmax in its contrasts."""
    return np.asarray(shares[..., None] * (basis.T - (shares @ basis.T)[..., None, :]))
