"""The rows of a table as numbers, and the coordinates of their logits."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, stats


class Rows(NamedTuple):
    x: np.ndarray  # Scaled, with a first column of ones.
    groups: np.ndarray  # -1 for a row of no known group.
    present: np.ndarray
    y: np.ndarray
    weight: np.ndarray

    def take(self, index: Any) -> "Rows":
        return Rows(*(values[index] for values in self))

    def merged(self) -> tuple["Rows", np.ndarray]:
        """Equal rows as one, in a fixed order, and where each went. So a weight is a repeat."""
        _, first, index = np.unique(np.column_stack(self[:-1]), True, True, axis=0)
        places = index.ravel()
        return self.take(first)._replace(weight=np.bincount(places, self.weight)), places

    def membership(self) -> sparse.csr_array:
        known = np.flatnonzero(self.groups >= 0)
        shape = self.groups.max() + 1, len(self.groups)
        return sparse.csr_array((np.ones(len(known)), (self.groups[known], known)), shape)

    def shares(self) -> np.ndarray:
        return np.asarray(self.y / self.y.sum(1, keepdims=True))


def contrasts(used: np.ndarray) -> np.ndarray:
    """`[D, K]` orthonormal rows that sum to 0 over the used classes. A softmax ignores the rest."""
    basis = np.zeros((used.sum() - 1, len(used)))
    basis[:, used] = linalg.helmert(used.sum())
    return basis


def of_groups(values: np.ndarray, groups: np.ndarray, unknown: Any = 0.0) -> np.ndarray:
    """Each row's entry of `values`; the group -1 gets `unknown`."""
    found = np.broadcast_to(unknown, (len(groups), *values.shape[1:])).copy()
    found[groups >= 0] = values[groups[groups >= 0]]
    return found


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def normal_nodes(size: int, count: int) -> np.ndarray:
    """At least `count` fixed points whose first three moments are the standard normal's."""
    half = max(count // 2, size + 2)
    rng = np.random.default_rng(0)
    levels = rng.permuted(np.tile((np.arange(half) + 0.5) / half, (size, 1)), axis=1).T
    draws = stats.norm.ppf((1 + levels) / 2) * rng.choice([-1, 1], levels.shape)
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return np.asarray(np.vstack([left @ right, -left @ right]) * half**0.5)
