"""Draws that carry gradients to the logits."""

import math

from keras_cc._arrays import Plan, Tensor, namespace
from keras_cc._kernel import Layout, first_order, stored_once
from keras_cc._sampling.envelopes import ENVELOPES, ordered_uniforms
from keras_cc._sampling.rejection import draw
from keras_cc._sampling.rows import (
    flat_places,
    in_order,
    indices,
    moved,
    row_max,
    row_sum,
    sums_to_the_end,
)

# Up to 32 draws of 32 classes, compiling would save a few milliseconds a call at most.
_PLAN = Plan(block=2**20, plain_up_to=2**15, degree=2)
_MAX_CLASSES = 2048
_TOO_WIDE = (
    f"The implicit gradient of a sample is limited to K <= {_MAX_CLASSES}, because it takes "
    "time proportional to K**2 for each draw. Differentiate `mean()` instead, stop the "
    "gradient of the sample, or use gradient='proposal', which is linear in K but biased."
)


def implicit(sampler: str, logits: Tensor, count: Tensor, seed: Tensor) -> Tensor:
    """Draws whose gradient holds their conditional CDFs fixed. It is unbiased."""
    xp = namespace(logits)
    points = draw(sampler, [logits], count, seed)
    return xp.with_gradient(points, _implicit_rule, xp.tile(logits, [count, 1]), points)


def _implicit_rule(upstream: Tensor, logits: Tensor, points: Tensor) -> list[Tensor]:
    xp = namespace(upstream, logits)
    width = logits.shape[-1]
    if width is None:
        # The check comes first, and a failed one leaves the kernel no rows to run out of memory on.
        is_narrow = xp.length(logits, -1) <= _MAX_CLASSES
        xp.require(is_narrow, _TOO_WIDE)
        rows = xp.shape(logits)[0] * xp.cast(is_narrow, "int32")
        logits, points, upstream = (values[:rows] for values in (logits, points, upstream))
    elif width > _MAX_CLASSES:
        raise ValueError(f"{_TOO_WIDE} Received K = {width}.")
    gradient = xp.run(_implicit_kernel, logits, points, upstream, plan=_PLAN)[0]
    return [xp.with_gradient(gradient, _no_second_derivative, logits, upstream), None]


def proposal(sampler: str, logits: Tensor, count: Tensor, seed: Tensor) -> Tensor:
    """Draws differentiated through the accepted proposal, as in the paper. It is biased."""
    xp = namespace(logits)
    tiled = xp.tile(logits, [count, 1])
    if sampler != "auto":
        return _replay(sampler, draw(sampler, [logits], count, seed, uniforms=True), tiled)
    # The paper has no estimator for these envelopes. Any exact draw is also an accepted
    # proposal of its ordered sampler, from uniforms that the draw determines.
    points, tiled = draw(sampler, [logits], count, seed), xp.cast(tiled, xp.widest_float())
    u = xp.stop_gradient(ordered_uniforms(xp.cast(points, xp.widest_float()), tiled))
    replayed = _replay("ordered", u, tiled)
    return points + xp.cast(replayed - xp.stop_gradient(replayed), points.dtype)


GRADIENTS = {"implicit": implicit, "proposal": proposal}


def _replay(sampler: str, u: Tensor, logits: Tensor) -> Tensor:
    envelope = ENVELOPES[sampler]
    point = envelope.propose(u, *envelope.prepare(logits)).point
    return namespace(logits).where(u != u, u, point)


def _no_second_derivative(*_: Tensor) -> list[Tensor]:
    raise NotImplementedError(
        "A sample has first derivatives only, in reverse mode. Differentiate `log_prob` or "
        "the moments for higher derivatives."
    )


def _implicit_kernel(logits: Tensor, points: Tensor, upstream: Tensor) -> tuple[Tensor]:
    """The recurrence of docs/numerics.md, with the classes in increasing order of logit.

    Each draw becomes K rows. Row j has the mass left for the classes from j on, and gives their
    mean at that mass, with class j - 1 and without it.
    """
    xp = namespace(logits)
    order = xp.argsort(logits)
    logits, points, upstream = (in_order(values, order) for values in (logits, points, upstream))
    layout, width = Layout(logits), logits.shape[-1] or xp.shape(logits)[1]
    logits, index = logits - row_max(logits), indices(width, logits)
    rows_axis, per_row = (1, [1, -1]) if layout.axis == -2 else (0, [-1, 1])
    own = xp.tile(layout.inner(logits), [1, width] if rows_axis else [width, 1])
    # These are `[j, draws]`, which flattens to a number for each of the rows.
    logits, points, upstream = map(xp.transpose, (logits, points, upstream))
    shape, j = xp.shape(logits), xp.expand_dims(index, 1)
    masses, previous = sums_to_the_end(points, 0), moved(logits, 0, 1, -math.inf)
    skipped = previous == -math.inf

    def for_rows(values: Tensor) -> Tensor:
        return xp.reshape(values, per_row)

    def total(values: Tensor) -> Tensor:
        return xp.reshape(layout.total(values), shape)

    ahead = layout.inner(xp.expand_dims(index, 0)) - for_rows(xp.broadcast_to(j, shape))
    mass, absent = for_rows(masses), own == -math.inf
    mean = first_order(layout.outer(xp.where(absent | (ahead < -1), -math.inf, mass * own))).mean()
    # The recurrence of divided differences gives the mean without class j - 1.
    rest = xp.where(ahead >= 0, 1 + mass * (own - for_rows(previous)) * mean, 0.0)
    hazard = total(rest)
    rest = xp.where(for_rows(skipped), mean, rest / for_rows(hazard))
    spread = total(xp.where(absent, 0.0, (own - for_rows(logits)) * rest))
    next_hazard = xp.cast(width - 1 - j, logits.dtype) + masses * spread

    # The adjoint of each mass, over its hazard.
    drive = xp.where(skipped, 0.0, masses * (upstream - moved(upstream, 0, 1, 0.0)) / hazard)
    earlier = _solve_backwards(drive, xp.where(skipped, 1.0, next_hazard / hazard), j)
    earlier = xp.where(skipped, 0.0, earlier)
    weight = moved(earlier, 0, -1, 0.0)
    change = for_rows(masses * weight) * rest - for_rows(masses * earlier) * mean
    change = xp.reshape(change, [width, width, -1] if rows_axis else [width, -1, width])
    gradient = layout.outer(xp.sum(change, rows_axis)) - xp.transpose(weight * points)
    # The top entry cancels badly, and follows from the others: a shift changes nothing.
    gradient = xp.concatenate([gradient[:, :-1], -row_sum(gradient[:, :-1])], 1)
    places = xp.reshape(flat_places(order), (-1,))  # This undoes the sort.
    gradient = xp.segment_sum(xp.reshape(gradient, (-1,)), places, xp.shape(places)[0])
    return (xp.reshape(gradient, xp.shape(order)),)


def _solve_backwards(drive: Tensor, ratio: Tensor, j: Tensor) -> Tensor:
    """The x with `x[j] = drive[j] + ratio[j] * x[j + 1]`, for positive ratios."""
    xp = namespace(drive)
    sums = xp.cumsum(xp.log(xp.cast(ratio, xp.widest_float())), 0)
    logs = stored_once(moved(sums, 0, 1, 0.0))
    products = xp.exp(xp.cast(xp.expand_dims(logs, 1) - logs, drive.dtype))
    terms = xp.where(xp.expand_dims(j, 1) >= j, products * xp.expand_dims(drive, 1), 0.0)
    return xp.sum(terms, 0)
