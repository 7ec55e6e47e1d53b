"""Exact draws by rejection: the envelopes, the loop, and the gradients of a draw."""

from keras_cc.distribution._samplers.envelopes import ENVELOPES
from keras_cc.distribution._samplers.gradients import GRADIENTS
from keras_cc.distribution._samplers.rejection import GAMMA, acceptance_rate, draw

__all__ = ["ENVELOPES", "GAMMA", "GRADIENTS", "acceptance_rate", "draw"]
