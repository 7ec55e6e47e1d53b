"""Targets and logits that several tests share."""

import numpy as np

from tests import oracle

LOGITS = np.float32([[0, 0, 0], [1, -2, 4], [-300, 2, -10], [5, 5, -1]])
COUNTS = np.array([[2, 1, 1], [0, 3, 7], [0, 10, 0], [1, 2, 1]])
SHARES = np.float32(COUNTS / COUNTS.sum(1, keepdims=True))


def exact(shares, logits):
    return np.array([oracle.log_normalizer(x) - y @ x for y, x in zip(shares, logits, strict=True)])


EXPECTED = exact(SHARES.astype(float), LOGITS.astype(float))
