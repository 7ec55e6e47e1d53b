"""Parameters of the tilted Dirichlet that several tests share."""

import numpy as np

LOGITS = np.float32([[1, -6, 3], [0, -40, -2], [0, -300, -300], [0, 0, -9]])
ALPHA = np.float32([[2, 0.4, 7], [0.06, 30, 0.3], [0.5, 100, 80], [0.06, 0.06, 0.06]])
# The ends of the range.
FAR_LOGITS = np.float32([[0, -3e3, -3e3], [0, 0, -500], [-9, 0, 0]])
FAR_ALPHA = np.float32([[1e7, 3e6, 1e5], [1e7, 1e-3, 0.01], [1e6, 1e-3, 2]])
# The least concentration at the top, where it holds little, some or most of the sum.
FAR_LOGITS = np.float32([*FAR_LOGITS, *([0, -gap, -gap] for gap in (11, 22, 40, 60, 140))])
_OTHERS = [[12, 1e-3], [2.3, 1.7], [2, 0.002], [20, 30], [42, 5.5]]
FAR_ALPHA = np.float32([*FAR_ALPHA, *([1e-3, *pair] for pair in _OTHERS)])


def each(function, logits=LOGITS, alpha=ALPHA):
    return np.array([function(*row) for row in zip(logits, alpha, strict=True)])
