"""The integral behind log Z and its moments, on `[rows, K]` tensors.

The mathematics follows docs/numerics.md: `saddle`, `contour`, `integral`,
`second_moments` and `few_classes`. `fits` and `rules` hold the fitted constants.
`layout`, `fused` and `workarounds` hold the forms that suit a compiler, and no formula.
"""

from keras_cc._kernel.contour import Quadrature
from keras_cc._kernel.few_classes import first_order
from keras_cc._kernel.fused import class_sum
from keras_cc._kernel.layout import Layout
from keras_cc._kernel.saddle import find_saddle
from keras_cc._kernel.second_moments import SecondMoments

__all__ = ["Layout", "Quadrature", "SecondMoments", "class_sum", "find_saddle", "first_order"]
