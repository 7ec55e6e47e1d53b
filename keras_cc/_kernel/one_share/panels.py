"""Quantiles of one share, from its log density at a few points that go where they are needed.

Between two points the log density is a parabola, and beyond the last ones a line.
"""

from typing import NamedTuple

import numpy as np

from keras_cc._backend import Tensor, ops
from keras_cc._kernel.one_share.clusters import own_and_others
from keras_cc._kernel.one_share.density import OneShare
from keras_cc._kernel.passes.for_backend import contract
from keras_cc._kernel.passes.short_sums import along
from keras_cc._kernel.passes.workarounds import stored_once

_FIRST_POINTS, _MOST_POINTS = 11, 36
_TOLERANCE = 2e-3  # A panel is split while its error may be this much of the whole mass.
_DOUBT = 0.006  # The error that a panel of width 1 may hide, as a fraction of its mass.
_PIECES = 4  # In each of these parts of a panel, the density is taken as exponential.
_NOTHING = -60.0  # A log density this far below the highest.


class _Panels(NamedTuple):
    """`[panels, entries]`. Panels that are not yet used have no width."""

    start: Tensor
    width: Tensor
    left: Tensor  # The log density at each end, less the highest.
    right: Tensor
    bulge: Tensor  # How far the parabola's middle lies above the chord.

    def pieces(self) -> list[tuple[Tensor, Tensor]]:
        """The mass of each piece, and the rise of the log density along it."""
        found = []
        for index in range(_PIECES):
            u = (index + 0.5) / _PIECES
            middle = self.left + (self.right - self.left) * u
            middle = middle + 4 * self.bulge * (u * (1 - u) - 1 / (12 * _PIECES**2))
            rise = (self.right - self.left + 4 * self.bulge * (1 - 2 * u)) / _PIECES
            size = ops.maximum(ops.abs(rise), 1e-3)
            mass = ops.exp(middle + size / 2) * (1 - ops.exp(-size)) / size
            found.append((mass * self.width / _PIECES, rise))
        return found


def log_odds_quantiles(logits: Tensor, alpha: Tensor, probability: Tensor) -> Tensor:
    """For float32 `[rows, K]` parameters. The probabilities and the result are `[m, rows * K]`."""
    own, others = own_and_others(logits, alpha)
    share = OneShare(own, others)
    points, values = _explore(share)
    panels = _panels(points, values)[0]
    rates = own.alpha, ops.sum(others.alpha, 0, keepdims=True)
    below, above = ops.exp(panels.left[:1]) / rates[0], ops.exp(panels.right[-1:]) / rates[1]
    masses = sum(mass for mass, _ in panels.pieces())
    ends = below + contract(masses, np.tri(_MOST_POINTS - 1).T)
    total = ends[-1:] + above
    goal, rest = probability * total, (1 - probability) * total

    index = ops.sum(ops.cast(ends[:-1] < goal[:, None], "int32"), 1)
    *fields, before = (ops.take_along_axis(x, index, 0) for x in (*panels, ends - masses))
    panel, remaining = _Panels(*fields), goal - before
    y = panel.start
    for mass, rise in panel.pieces():
        part = ops.clip(remaining / ops.maximum(mass, 1e-37), 0.0, 1.0)
        rise = ops.where(ops.abs(rise) < 1e-3, 1e-3, rise)
        y = y + ops.log(1 - part + part * ops.exp(rise)) / rise * panel.width / _PIECES
        remaining = remaining - mass
    y = ops.where(goal < below, points[:1] + ops.log(goal / below) / rates[0], y)
    y = ops.where(rest < above, points[-1:] - ops.log(rest / above) / rates[1], y)
    return share.log_odds(y) + 0 * total


def _explore(share: OneShare) -> tuple[Tensor, Tensor]:
    """Sorted points and their log densities: a first grid, and then the worst panel's middle."""
    left = ops.arcsinh(ops.minimum(12 / share.width, 50.0))
    far = ops.where(share.width > 0.2, share.reach - share.centre, 50 * share.width)
    right, half = ops.arcsinh(far / share.width), (_FIRST_POINTS - 1) / 2

    def on_grid(count: Tensor) -> Tensor:
        side = 1 - count / half
        return share.centre + share.width * ops.sinh(side * ops.where(side > 0, right, left))

    def add(
        count: Tensor, points: Tensor, values: Tensor, y: Tensor, _: Tensor
    ) -> tuple[Tensor, ...]:
        value = ops.maximum(share.log_density(y), -1e30)
        values = ops.where(count == 0, value, values)
        earlier = ops.concatenate([points[:1] - 1e30, points[:-1]])
        kept, is_new = points < y, earlier < y
        shifted = ops.concatenate([values[:1], values[:-1]])
        points = ops.where(kept, points, ops.where(is_new, y, earlier))
        values = ops.where(kept, values, ops.where(is_new, value, shifted))
        y, is_open = ops.cond(
            count + 1 < _FIRST_POINTS,
            lambda: (on_grid(count + 1), count >= 0),
            lambda: _worst_middle(points, values),
        )
        return count + 1, points, values, y, is_open

    count = ops.zeros((), "float32")
    last = on_grid(count)
    points = last + ops.zeros((_MOST_POINTS, 1), "float32")
    start = count, points, 0 * points, last, count == 0
    return tuple(ops.while_loop(lambda *state: state[-1], add, start, _MOST_POINTS)[1:3])


def _worst_middle(points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry's next point, and whether any still needs one."""
    panels, error = _panels(points, values)
    worst = along("max", error)
    middle = ops.where(error == worst, panels.start + panels.width / 2, -1e30)
    # A finished entry repeats its last point, so it does not depend on the others.
    y = ops.where(worst > _TOLERANCE, along("max", middle), points[-1:])
    return y, ops.any(worst > _TOLERANCE)


def _panels(points: Tensor, values: Tensor) -> tuple[_Panels, Tensor]:
    """The panels, and a bound on each one's error as a fraction of the whole mass."""
    values = values - along("max", values)
    width = points[1:] - points[:-1]
    slope = (values[1:] - values[:-1]) / ops.maximum(width, 1e-12)
    bend = (slope[:-1] - slope[1:]) / ops.maximum(width[1:] + width[:-1], 1e-12)
    bend = stored_once(ops.pad(ops.where(width[1:] > 0, bend, 0.0), [[1, 1], [0, 0]]))
    # The parabolas through each of the two neighbouring points. They differ by about the error.
    one, other = (ops.clip(x * width * width / 4, -1e4, 1e4) for x in (bend[:-1], bend[1:]))
    bulge = ops.where(one * other > 0, 2 * one * other / (one + other), 0.0)
    left, right = (ops.maximum(x, _NOTHING) for x in (values[:-1], values[1:]))
    size = width * ops.exp(ops.maximum(left, right))
    mass = size / (1 + ops.abs(left - right))
    error = size * ops.minimum(ops.abs(one - other) / 4 + ops.abs(bulge) / 50, 30.0)
    # Another class's scale can hide inside a wide panel whose neighbours show no sign of it.
    error = (error + _DOUBT * mass * width * width) / along("sum", mass)
    return _Panels(points[:-1], width, left, right, ops.clip(bulge, -2.0, 2.0)), error
