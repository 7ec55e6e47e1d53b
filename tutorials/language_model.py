"""Distils a word-level language model, once from the live teacher and once from its top 64.

Every student gets the same network, optimizer, seed and number of epochs. The last tenth of
the training text is left out of training. It scores the students if there is no --score
text, and it is what --smoothing compares settings on.
"""

import hashlib
import sys
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
from keras import layers, ops
from support import common, corpus
from support.corpus import IGNORED, Sequences

from keras_cc import CCHead, DistillationTrainer, SoftmaxCCLoss

BATCH, RATE, TOP_K = 32, 0.01, 64


def network(words: int, width: int, head: keras.Layer, dropout: float = 0.0) -> keras.Model:
    return keras.Sequential(
        [
            keras.Input((None,), dtype="int32"),
            layers.Embedding(words, width),
            layers.Dropout(dropout),
            layers.GRU(width, return_sequences=True),
            layers.Dropout(dropout),
            head,
        ]
    )


def optimizer(data: Sequences, epochs: int) -> keras.Optimizer:
    steps = epochs * -(-len(data.x) // BATCH)
    return keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(RATE, steps))


def perplexity(model: keras.Model, data: Sequences) -> float:
    """For a model of probabilities, over the positions that are not padding."""
    total = 0.0
    for start in range(0, len(data.x), 4 * BATCH):
        x, labels = (values[start : start + 4 * BATCH] for values in data)
        predicted = np.take_along_axis(model.predict_on_batch(x), labels.clip(0)[..., None], -1)
        total -= np.log(predicted[labels != IGNORED].astype(float)).sum()
    return float(np.exp(total / (data.labels != IGNORED).sum()))


def load_teacher(data: Sequences, words: int, epochs: int, folder: Path) -> keras.Model:
    """Trains the teacher on the words themselves, once for each text."""
    path = folder / f"teacher-{hashlib.sha256(data.x.data).hexdigest()[:8]}-{words}-{epochs}.keras"
    if not path.exists():
        keras.utils.set_random_seed(0)
        teacher = network(words, 128, layers.Dense(words), dropout=0.3)
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True, ignore_class=IGNORED)
        teacher.compile(optimizer(data, epochs), loss)
        teacher.fit(*data, BATCH, epochs, verbose=2)
        folder.mkdir(parents=True, exist_ok=True)
        keras.Model(teacher.inputs[0], teacher.outputs[0]).save(folder / "partial.keras")
        (folder / "partial.keras").replace(path)
    return keras.saving.load_model(path)


def distil(
    teacher: keras.Model | None, data: Sequences, stored: Any, words: int, loss: Any, epochs: int
) -> keras.Model:
    """The exported student. Without a loss it gets `CCHead` and the trainer's default."""
    keras.utils.set_random_seed(1)
    student = network(words, 32, layers.Dense(words) if loss else CCHead(words))
    trainer = DistillationTrainer(teacher, student, ignore_class=IGNORED)
    trainer.compile(optimizer(data, epochs), loss)
    trainer.fit(data.x, {**stored, "labels": data.labels}, BATCH, epochs, verbose=2)
    return trainer.export_student()


def main() -> None:
    parser = common.parser(__doc__, "language_model")
    parser.add_argument("--text", type=Path, required=True, help="the text to train on")
    parser.add_argument("--score", type=Path, help="another text, to report perplexity on")
    parser.add_argument("--words", type=int, default=2000, help="the size of the vocabulary")
    parser.add_argument("--epochs", type=int, default=4, help="for the teacher and each student")
    parser.add_argument("--smoothing", type=float, nargs="+", help="compare only these settings")
    args = parser.parse_args()
    try:
        lines = corpus.read_lines(args.text)[: 60 if args.quick else None]
        scored = corpus.read_lines(args.score) if args.score and not args.smoothing else None
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    if len(lines) < 10 or scored == [] or args.words < 3:
        sys.exit("Too little text or too few --words. Pass ten lines or more, a paragraph on each.")
    cut, epochs = len(lines) * 9 // 10, 1 if args.quick else args.epochs
    ids = corpus.vocabulary(lines[:cut], min(args.words, 100) if args.quick else args.words)
    train = corpus.sequences(lines[:cut], ids)
    held_out = corpus.sequences((scored or lines[cut:])[: 20 if args.quick else None], ids)
    print(f"{(train.labels != IGNORED).sum():,} training words, of {len(ids):,} kinds")

    teacher = load_teacher(train, len(ids), epochs, args.output)
    stored = DistillationTrainer(
        teacher, network(len(ids), 32, layers.Dense(len(ids)))
    ).soft_targets(train.x, top_k=min(TOP_K, len(ids)), verbose=0)
    losses: dict[str, Any] = {
        "cross-entropy": keras.losses.CategoricalCrossentropy(from_logits=True)
    }
    if args.smoothing:
        losses |= {f"smoothing {value}": SoftmaxCCLoss(value) for value in args.smoothing}
    else:
        losses |= {"SoftmaxCCLoss": SoftmaxCCLoss()} | ({} if args.quick else {"CCHead": None})
    sources = {"live": (teacher, {}), f"top {TOP_K}": (None, stored)}
    table = pd.DataFrame(index=list(losses))
    for source, (model, targets) in list(sources.items())[: 1 if args.smoothing else None]:
        for name, loss in losses.items():
            student = distil(model, train, targets, len(ids), loss, epochs)
            table.loc[name, source] = perplexity(student, held_out)
            print(f"{name}, {source}: perplexity {table.loc[name, source]:.2f}", flush=True)
    probabilities = keras.Model(teacher.inputs[0], ops.softmax(teacher.outputs[0]))
    print(f"Teacher: perplexity {perplexity(probabilities, held_out):.2f}")
    common.save_table(table, args.output, "smoothing" if args.smoothing else "perplexity")


if __name__ == "__main__":
    main()
