"""The tilted Dirichlet's proposals, from independent gamma variables."""

import math

from keras_cc._backend import Tensor, ops, random
from keras_cc._kernel import exact_saddle, log_peak
from keras_cc._sampling.envelopes import Envelope, Parameters, Proposal
from keras_cc._sampling.rows import indices, row_max, row_sum

# Each round accepts 95% or more.
_MOST_ROUNDS = 64


def _prepare(logits: Tensor, alpha: Tensor) -> Parameters:
    absent = logits == -math.inf
    gap, alpha = row_max(logits) - logits, ops.where(absent, 1.0, alpha)
    r = 1 / (exact_saddle(gap, alpha, -1) + gap)
    size = row_sum(ops.where(absent, 0.0, alpha))
    # The logs of the acceptance rates, up to a common term: for each class that could take
    # the remainder, and for rescaling.
    b = alpha - 1  # This is lgamma(alpha) + log r + b - b log b, with no terms left to cancel.
    rates = ops.log(alpha * r) + ops.where(b > 0, b * ops.log1p(1 / b), 0.0) - 1 - log_peak(alpha)
    rates = ops.where(absent | (b < 0), -math.inf, rates)
    best = indices(ops.shape(r)[-1]) == ops.argmax(rates, -1)[:, None]
    return alpha, r, size, best & (rates > -log_peak(size))


def _noise(seed: Tensor, alpha: Tensor, *_: Tensor) -> Tensor:
    """The logs of standard gamma variables, by the method of Marsaglia and Tsang (2000).

    At a small alpha, the variables themselves would underflow.
    """
    shape, d = ops.shape(alpha), ops.where(alpha < 1, alpha + 1, alpha) - 1 / 3

    def attempt(draws: Tensor, seed: Tensor) -> tuple[Tensor, Tensor]:
        step = random.normal(shape, seed, alpha.dtype) * ops.rsqrt(9 * d)
        # Their bound, with its large terms cancelled. It is NaN for a step below -1.
        bound = 3 * d * (ops.log1p(step) - step * (1 - step * (1 / 2 - step / 3)))
        good = ops.log(random.uniform(shape, seed + 1, alpha.dtype)) < bound
        root = 1 + step
        return ops.where((draws < 0) & good, d * root * root * root, draws), seed + 2

    seed = random.another(seed)
    start = -ops.ones_like(alpha), seed + 1
    draws, _ = ops.while_loop(lambda x, _: ops.any((x < 0) & (d > 0)), attempt, start, _MOST_ROUNDS)
    boost = ops.where(alpha < 1, ops.log(random.uniform(shape, seed, alpha.dtype)) / alpha, 0.0)
    return ops.log(draws) + boost


def _propose(logs: Tensor, alpha: Tensor, r: Tensor, size: Tensor, taker: Tensor) -> Proposal:
    remainder = ops.any(taker, -1, keepdims=True)
    logs = ops.where(taker | (r == 0), -math.inf, logs)
    # Rescaling ignores a common factor.
    gammas = ops.exp(logs - ops.where(remainder, 0.0, row_max(logs)))
    total = row_sum(gammas * r)
    point = ops.where(taker, 1 - total, gammas * r * ops.where(remainder, 1.0, 1 / total))
    # Either way the chance is (u / b)^b exp(b - u).
    u = ops.where(
        remainder, (1 - total) / row_sum(ops.where(taker, r, 0.0)), row_sum(gammas) / total
    )
    b = ops.where(remainder, row_sum(ops.where(taker, alpha - 1, 0.0)), size)
    ratio = u / b
    log_chance = ops.where(b > 0, b * (ops.log(ratio) - (ratio - 1)), -u)
    return Proposal(point, ops.where(u > 0, ops.exp(log_chance), 0.0))


GAMMA_ENVELOPE = Envelope(_prepare, _propose, _noise)
