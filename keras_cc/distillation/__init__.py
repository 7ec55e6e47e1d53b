"""Knowledge distillation: a trainer, and a loss for Keras's own distiller."""

from keras_cc.distillation._distiller_loss import CCDistillation
from keras_cc.distillation._trainer import DistillationTrainer

__all__ = ["CCDistillation", "DistillationTrainer"]
