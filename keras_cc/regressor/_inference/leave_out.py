"""What leaving out a row, or a group, would change: one Newton step from the fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keras_cc.regressor._curvature import gram, summed
from keras_cc.regressor._rows import of_groups, times
from keras_cc.regressor._solver import Solver


class LeftOut(NamedTuple):
    contrasts: np.ndarray  # Each row's, as the others predict them,
    covariance: np.ndarray  # and that prediction's.
    changes: np.ndarray  # Each row's or group's effect on the coefficients, in white coordinates.


def leave_out_rows(solver: Solver) -> LeftOut:
    """A row with a weight above 1 loses one of its repeats."""
    rows, mean, (score, blocks) = solver.rows, solver.mean(), solver.derivatives()
    taken = np.minimum(rows.weight, 1)[:, None]
    contrasts, covariances, changes = mean.contrasts(rows), [], []
    own = gram(mean.covariance.own)
    for part, factor in mean.covariance.factors(rows):
        covariance = gram(factor) + of_groups(own, rows.groups[part])
        leverage = taken[part, None] * blocks[part] @ covariance
        inflation = np.linalg.inv(np.eye(len(mean.basis)) - leverage)
        push = times(inflation, score[part])
        contrasts[part] = contrasts[part] - taken[part] * times(covariance, push)
        covariances.append(covariance @ inflation)
        changes.append(times(factor.swapaxes(1, 2), push))
    return LeftOut(contrasts, np.concatenate(covariances), np.concatenate(changes))


def leave_out_groups(solver: Solver) -> LeftOut:
    """Each row is then of a new group."""
    rows, curvature, (score, blocks) = solver.rows, solver.curvature, solver.derivatives()
    score, blocks = rows.weight[:, None] * score, rows.weight[:, None, None] * blocks
    contrasts, covariance, changes = np.empty_like(score), np.empty_like(blocks), []
    shape, new_group = solver.coefficients.shape, solver.mean().new_group
    for own, cross in zip(_members(rows.groups), curvature.cross, strict=True):
        x = rows.x[own]
        inverse = np.linalg.inv(curvature.hessian - summed(x, blocks[own]) + gram(cross))
        change = inverse @ (x.T @ score[own]).ravel()
        contrasts[own] = x @ (solver.coefficients - change.reshape(shape))
        half = np.tensordot(x, inverse.reshape(*shape, *shape), 1)
        covariance[own] = np.einsum("rifj,rf->rij", half, x) + new_group
        changes.append(change)
    return LeftOut(contrasts, covariance, np.array(changes) @ curvature.lower)


def _members(groups: np.ndarray) -> Iterator[np.ndarray]:
    yield from np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
