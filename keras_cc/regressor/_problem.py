"""The rows to fit, and the likelihood's derivatives in their logits."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from keras_cc._family import Scored, Spread, score_rows


class Rows(NamedTuple):
    x: np.ndarray  # Scaled, with a first column of ones.
    groups: np.ndarray  # -1 for a row of no known group.
    present: np.ndarray
    y: np.ndarray
    weight: np.ndarray

    def membership(self) -> sparse.csr_array:
        known = np.flatnonzero(self.groups >= 0)
        shape = self.groups.max() + 1, len(self.groups)
        return sparse.csr_array((np.ones(len(known)), (self.groups[known], known)), shape)


@functools.cache
def contrasts(classes: int) -> np.ndarray:
    """`[K - 1, K]` orthonormal rows that sum to 0. A softmax ignores the other direction."""
    return np.asarray(linalg.helmert(classes))


def logits_of(z: np.ndarray, present: np.ndarray) -> np.ndarray:
    return np.where(present, z @ contrasts(present.shape[-1]), -np.inf)


def score(
    spread: Spread, rows: Rows, z: np.ndarray, weights: np.ndarray, correction: np.ndarray | None
) -> Scored:
    """At `[rows, K - 1]` contrasts, in which the first gradient is too. It is not weighted."""
    found = score_rows(spread, rows.y, logits_of(z, rows.present), weights, correction)
    return found._replace(
        loss=found.loss.astype(float), in_outputs=found.in_outputs @ contrasts(spread.classes).T
    )


class Information(NamedTuple):
    """A rough measure, from the concentrations, of what each share says of its own log mean."""

    shares: np.ndarray
    precision: np.ndarray
    elasticity: np.ndarray  # The derivative of its log in the log concentration.

    @classmethod
    def of(cls, spread: Spread, rows: Rows, z: np.ndarray, found: Scored) -> "Information":
        shares = special.softmax(logits_of(z, rows.present), 1)
        logs = np.log(found.alpha.reshape(len(z), -1, spread.classes))
        alpha = np.exp(np.einsum("rc,rck->rk", np.exp(found.log_weight), logs))
        expected = rows.y.sum(1, keepdims=True) * shares
        exact = 1.0 if spread.resolution else expected / (expected + alpha + 1)
        return cls(shares, rows.present * exact * (alpha + 0.5), exact * alpha / (alpha + 0.5))

    def blocks(self) -> np.ndarray:
        """`[rows, K - 1, K - 1]`, in the contrasts."""
        basis = contrasts(self.shares.shape[1])
        slopes = basis - (self.shares @ basis.T)[..., None]
        return np.asarray((slopes * self.precision[:, None]) @ slopes.swapaxes(1, 2))


def second_derivatives(
    spread: Spread, rows: Rows, z: np.ndarray, weights: np.ndarray, found: Scored
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, by differences: in z twice, and in z and the spread's first weights."""
    information = Information.of(spread, rows, z, found)
    step = np.minimum(0.01, 0.1 / np.sqrt(1 + information.precision.max(1, keepdims=True)))
    step, count = np.maximum(step, 2e-4), spread.classes + 2
    moved = (
        score(spread, rows, z + step * e, weights, found.correction) for e in np.eye(z.shape[1])
    )
    changes = [
        np.hstack([m.in_outputs - found.in_outputs, (m.in_weights - found.in_weights)[:, :count]])
        for m in moved
    ]
    both = np.stack(changes, 1) * (rows.weight[:, None] / step)[..., None]
    blocks, cross = np.split(both, [z.shape[1]], -1)
    return (blocks + blocks.swapaxes(1, 2)) / 2, cross
