"""Reads a trainer's logs."""


def logs_of(trainer, *data, **arguments):
    return trainer.evaluate(*data, verbose=0, return_dict=True, **arguments)
