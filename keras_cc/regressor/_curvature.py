"""The Hessian in the coefficients and the groups' intercepts, and the covariance that it gives.

There are D contrasts of the logits. Each group's block is eliminated on its own, so the cost is
linear in the number of groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from keras_cc.regressor._rows import Rows, of_groups


class Covariance(NamedTuple):
    """A draw is `shared @ t` for the coefficients, and `of_groups @ t + own @ s` for a group.

    The standard normal `t` holds the white coordinates of the coefficients.
    """

    shared: np.ndarray  # [features, D, n]
    of_groups: np.ndarray  # [groups, D, n]
    own: np.ndarray  # [groups, D, D]

    def factors(self, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
        """How `t` moves each row's contrasts, for a slice of the rows at a time."""
        step = max(2**22 // self.shared[0].size, 1)
        for start in range(0, len(rows.x), step):
            part = slice(start, start + step)
            factor = np.tensordot(rows.x[part], self.shared, 1)
            yield part, factor + of_groups(self.of_groups, rows.groups[part])

    def of_rows(self, rows: Rows, new_group: np.ndarray) -> np.ndarray:
        """`[rows, D, D]`, given the covariance of an unknown group's intercepts."""
        shared = np.concatenate([gram(factor) for _, factor in self.factors(rows)])
        return np.asarray(shared + of_groups(gram(self.own), rows.groups, new_group))


class Curvature:
    """From a `[D, D]` block for each row.

    Args:
        ridge: The prior precision of each feature's coefficients.
        group_precision: That of a group's intercepts, `[D, D]`.
    """

    def __init__(
        self, rows: Rows, blocks: np.ndarray, ridge: np.ndarray, group_precision: np.ndarray
    ) -> None:
        membership, flat = rows.membership(), blocks.reshape(len(blocks), -1)
        features, groups, size = len(ridge), membership.shape[0], blocks.shape[-1]
        self._shape, width = (features, size), features * size
        own = (membership @ flat).reshape(groups, size, size) + group_precision
        self._own = np.linalg.inv(np.linalg.cholesky(own)).swapaxes(1, 2)
        cross = (
            np.stack([membership @ (flat * column[:, None]) for column in rows.x.T], 1)
            if groups
            else np.empty(0)
        )
        self.cross = cross.reshape(groups, width, size) @ self._own  # What each group takes over.
        taken = self.cross.swapaxes(1, 2).reshape(groups * size, width)
        self.hessian = summed(rows.x, blocks) + np.diag(np.repeat(ridge, size)) - taken.T @ taken
        self.lower = np.linalg.cholesky(self.hessian)

    def solve(self, in_coefficients: np.ndarray, in_groups: np.ndarray) -> list[np.ndarray]:
        """Newton's step in the coefficients and in the intercepts, for the scores in them."""
        rest = np.einsum("gij,gi->gj", self._own, in_groups)
        left = in_coefficients.ravel() - np.einsum("gwj,gj->w", self.cross, rest)
        step = linalg.cho_solve((self.lower, True), left)
        of_intercepts = np.einsum("gij,gj->gi", self._own, rest - step @ self.cross)
        return [step.reshape(self._shape), of_intercepts]

    def covariance(self) -> Covariance:
        shared = linalg.solve_triangular(self.lower, np.eye(len(self.lower)), lower=True).T
        through = -self._own @ (self.cross.swapaxes(1, 2) @ shared)
        return Covariance(shared.reshape(*self._shape, -1), through, self._own)


def summed(x: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The sum over the rows of the Kronecker product of `x x'` and the row's block."""
    features, size, flat = x.shape[1], blocks.shape[-1], blocks.reshape(len(x), -1)
    total = np.stack([(x * column[:, None]).T @ flat for column in x.T])
    total = total.reshape(features, features, size, size).transpose(0, 2, 1, 3)
    return total.reshape(features * size, -1)


def gram(factors: np.ndarray) -> np.ndarray:
    return np.asarray(factors @ factors.swapaxes(-1, -2))
