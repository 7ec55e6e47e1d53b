"""A fitted mean: the softmax of a linear function, with an intercept for each group."""

from typing import NamedTuple

import numpy as np
from scipy import special

from keras_cc.regressor._curvature import Covariance
from keras_cc.regressor._rows import Rows, normal_nodes, of_groups

_NODES = 256  # Over which a new group's intercepts are averaged.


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
        """At the contrasts `z`, or the fitted ones. A new group's are averaged over its own."""
        z, new = self.contrasts(rows) if z is None else z, rows.groups < 0
        shares = self._softmax(z, rows.present)
        if len(self.intercepts) and new.any():
            each = (self._softmax(z[new] + shift, rows.present[new]) for shift in self._shifts())
            shares[new] = sum(each) / len(self._shifts())
        return shares

    def slopes(self, rows: Rows) -> np.ndarray:
        """The `[rows, K, D]` derivatives of `shares` in the contrasts."""
        z, new = self.contrasts(rows), rows.groups < 0
        slopes = slopes_of(self._softmax(z, rows.present), self.basis)
        if len(self.intercepts) and new.any():
            each = (self._softmax(z[new] + shift, rows.present[new]) for shift in self._shifts())
            slopes[new] = sum(slopes_of(one, self.basis) for one in each) / len(self._shifts())
        return slopes

    def _shifts(self) -> np.ndarray:
        nodes = normal_nodes(len(self.basis), _NODES)
        return np.asarray(nodes @ np.linalg.cholesky(self.new_group).T)

    def _softmax(self, z: np.ndarray, present: np.ndarray) -> np.ndarray:
        occurs = present & (self.floor == 0)
        shares = special.softmax(np.where(occurs, z @ self.basis, -1e30), 1) * occurs
        shares = shares + self.floor * present
        return np.asarray(shares / shares.sum(1, keepdims=True))


def slopes_of(shares: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The `[rows, K, D]` derivatives of a softmax in its contrasts."""
    return np.asarray(shares[..., None] * (basis.T - (shares @ basis.T)[:, None]))
