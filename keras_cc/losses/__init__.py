"""Negative log likelihoods of target proportions, as Keras losses."""

from keras_cc.losses._cc import CCLoss, cc_loss

__all__ = ["CCLoss", "cc_loss"]
