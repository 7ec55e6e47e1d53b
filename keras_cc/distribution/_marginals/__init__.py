"""The exact distribution of one share. Everything here is computed in float64."""

from keras_cc.distribution._marginals.base import Marginals, check_levels
from keras_cc.distribution._marginals.cc import CCMarginals
from keras_cc.distribution._marginals.tilted import TiltedMarginals
