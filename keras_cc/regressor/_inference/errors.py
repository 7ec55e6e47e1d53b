"""Standard errors that do not trust the spread: the jackknife over rows, or over groups."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from keras_cc.regressor._curvature import Covariance
from keras_cc.regressor._inference.leave_out import leave_out_groups, leave_out_rows
from keras_cc.regressor._solver import Solver

FEWEST_GROUPS, FEWEST_FREE_ROWS = 6, 8
_FEWEST_BEHIND_AN_EFFECT = 4  # In effective rows or groups.
_KEPT = 1000  # The most influential rows or groups, which decide the degrees of freedom.


class Errors(NamedTuple):
    """For quantities that are given by their gradients in the coefficients' white coordinates."""

    clusters: float
    are_too_few: bool
    meat: np.ndarray  # The jackknife's covariance.
    changes: np.ndarray  # Of the most influential clusters, times the fourth root of their repeats.
    prior: np.ndarray  # The part of the identity that comes from the ridge.
    design: "Design"

    @classmethod
    def of(cls, solver: Solver, covariance: Covariance, free_rows: float) -> "Errors":
        groups = len(solver.intercepts)
        changes = (leave_out_groups if groups else leave_out_rows)(solver).changes
        repeats = np.ones(groups) if groups else solver.rows.weight
        clusters = float(repeats.sum())
        meat = (changes.T * repeats) @ changes * max(1 - 1 / clusters, 0)
        changes = changes * repeats[:, None] ** 0.25
        held = (covariance.shared * solver.ridge[:, None, None] ** 0.5).reshape(len(meat), -1)
        are_too_few = 0 < groups < FEWEST_GROUPS or free_rows < FEWEST_FREE_ROWS
        influential = changes[np.argsort((changes**2).sum(1))[-_KEPT:]]
        return cls(clusters, are_too_few, meat, influential, held.T @ held, Design.of(solver))

    def rest_on_few(self, directions: np.ndarray) -> np.ndarray:
        """Whether too few clusters measure each `[n, features]` change to trust the jackknife."""
        return self.are_too_few | (self.design.clusters(directions) < _FEWEST_BEHIND_AN_EFFECT)

    def of_gradients(
        self, gradients: np.ndarray, few: np.ndarray, more: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors and degrees of freedom. `more` is a variance from elsewhere.

        The ridge's bias adds to the jackknife's variance. That matters only where the data says
        little, as of a class that vanishes in one arm. With `few` clusters, the model's is least.
        """
        jackknife, bias = (
            ((gradients @ form) * gradients).sum(-1) for form in (self.meat, self.prior)
        )
        model = (gradients**2).sum(-1)
        variance = np.maximum(jackknife + bias, np.where(few, model, 0)) + more
        fourth = (np.square(gradients @ self.changes.T) ** 2).sum(-1)
        freedom = 3 * variance**2 / np.maximum(fourth, 1e-300)
        return np.sqrt(variance), np.clip(freedom, 1, max(self.clusters - 1, 1))


class Design(NamedTuple):
    """How a linear model would share a change's variance among the clusters. It ignores y."""

    inverse: np.ndarray
    reach: np.ndarray  # The rows of most leverage, times that inverse.
    membership: sparse.csr_array

    @classmethod
    def of(cls, solver: Solver) -> "Design":
        x, groups, weight = solver.rows.x, solver.rows.groups, solver.rows.weight
        inverse = np.linalg.pinv((x.T * weight) @ x, hermitian=True)
        kept = np.argsort(((x @ inverse) * x).sum(1))[-_KEPT:]
        if len(solver.intercepts):
            cluster, part = np.unique(groups[kept], return_inverse=True)[1], weight[kept]
        else:  # Each repeat is a cluster.
            cluster, part = np.arange(len(kept)), np.sqrt(weight[kept])
        membership = sparse.csr_array((part, (cluster, np.arange(len(kept)))))
        return cls(inverse, x[kept] @ inverse, membership)

    def clusters(self, directions: np.ndarray) -> np.ndarray:
        """Their effective number (Carter, Schnepel and Steigerwald, 2017), for each change."""
        whole = ((directions @ self.inverse) * directions).sum(1)
        squares = ((self.membership @ (self.reach @ directions.T) ** 2) ** 2).sum(0)
        return np.where(squares > 1e-60, whole**2 / np.maximum(squares, 1e-60), np.inf)
