"""A likelihood and intervals for any network that ends in logits."""

from keras_cc.share_model._model import ShareModel

__all__ = ["ShareModel"]
