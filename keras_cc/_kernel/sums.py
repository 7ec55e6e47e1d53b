"""Sums of a few tensors, written out term by term."""

import functools
import operator
from collections.abc import Iterable

from keras_cc._backend import Tensor


def add(terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(operator.add, terms)


def add_fractions(terms: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The sum of numerators over denominators. Division is slow, so two terms share one."""
    pairs = zip(terms[::2], terms[1::2], strict=False)
    joined = [(n * e + m * d, d * e) for (n, d), (m, e) in pairs]
    return add(n / d for n, d in joined + terms[2 * len(joined) :])
