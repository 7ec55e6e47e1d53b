"""The Hessian in the coefficients and the groups' intercepts, and the covariance that it gives.

There are D = K - 1 contrasts of the logits. Each group's block is eliminated on its own, so the
cost is linear in the number of groups.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg


class Covariance(NamedTuple):
    """A draw is `shared @ t` for the coefficients, and `of_groups @ t + own @ s` for a group."""

    shared: np.ndarray  # [features, D, n]
    of_groups: np.ndarray  # [groups, D, n]
    own: np.ndarray  # [groups, D, D]


class Curvature:
    """From a `[D, D]` block for each row. It raises `LinAlgError` if it is not positive definite.

    Args:
        x: `[rows, features]`.
        membership: Sparse `[groups, rows]` indicators.
        blocks: `[rows, D, D]`.
        ridge: The prior precision of each feature's coefficients.
        group_precision: That of a group's intercepts, `[D, D]`.
    """

    def __init__(
        self,
        x: np.ndarray,
        membership: Any,
        blocks: np.ndarray,
        ridge: np.ndarray,
        group_precision: np.ndarray,
    ) -> None:
        (rows, features), groups, size = x.shape, membership.shape[0], blocks.shape[-1]
        flat, self._shapes = blocks.reshape(rows, -1), ((features, size), (groups, size))
        hessian = np.stack([(x * column[:, None]).T @ flat for column in x.T])
        hessian = hessian.reshape(features, features, size, size).transpose(0, 2, 1, 3)
        self.cut = features * size
        hessian = hessian.reshape(self.cut, self.cut) + np.diag(np.repeat(ridge, size))
        own = (membership @ flat).reshape(groups, size, size) + group_precision
        self._own = np.linalg.inv(np.linalg.cholesky(own)).swapaxes(1, 2)
        cross = np.stack([membership.multiply(column) @ flat for column in x.T], 1)
        cross = cross.reshape(groups, self.cut, size) @ self._own
        self._cross = cross.swapaxes(1, 2).reshape(groups * size, self.cut)
        lower = np.linalg.cholesky(hessian - self._cross.T @ self._cross)
        self._shared = linalg.solve_triangular(lower, np.eye(self.cut), lower=True).T

    def coloured(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercepts at `[n, m]` points, in units of unit curvature."""
        coefficients, count = self._shared @ white[: self.cut], white.shape[1]
        rest = (white[self.cut :] - self._cross @ coefficients).reshape(*self._shapes[1], count)
        return coefficients.reshape(*self._shapes[0], count), self._own @ rest

    def whitened(self, in_coefficients: np.ndarray, in_groups: np.ndarray) -> np.ndarray:
        """The transpose of `coloured`, for gradients."""
        count = in_coefficients.shape[-1]
        rest = (self._own.swapaxes(1, 2) @ in_groups).reshape(-1, count)
        first = self._shared.T @ (in_coefficients.reshape(-1, count) - self._cross.T @ rest)
        return np.concatenate([first, rest])

    def covariance(self, more: np.ndarray | None = None) -> Covariance:
        """The inverse. `more` holds further white directions of uncertainty, as columns."""
        of_groups = -self._own @ (self._cross @ self._shared).reshape(*self._shapes[1], self.cut)
        parts = self._shared.reshape(*self._shapes[0], self.cut), of_groups
        if more is not None:
            parts = tuple(
                np.concatenate(pair, -1) for pair in zip(parts, self.coloured(more), strict=True)
            )  # type: ignore[assignment]
        return Covariance(*parts, self._own)


def gram(factors: np.ndarray) -> np.ndarray:
    return np.asarray(factors @ factors.swapaxes(-1, -2))
