"""Intervals around any model's predicted shares. It needs only NumPy and SciPy."""

from keras_cc.share_spread._share_spread import ShareSpread

__all__ = ["ShareSpread"]

ShareSpread.__module__ = __name__  # A pickle then names it by this public path.
