"""Compares four families of posteriors on the simplex, by the held-out evidence lower bound.

    python tutorials/latent_posteriors.py --mnist mnist.npz --ap FOLDER

The tasks are a mixture of unequal sources, an MNIST autoencoder, and a topic model. The last two
run only if their data is given. Every family gets the same networks and prior, and chooses between
two learning rates on the validation rows of the first seed. Finished runs are kept in the output
folder. It needs the TensorFlow backend.
"""

import functools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import pandas as pd
import topics
from keras import layers, ops
from scipy import sparse, special
from sklearn.decomposition import LatentDirichletAllocation
from support import common, digits
from support.posteriors import FAMILIES, latent_layers

RATES, BATCH, NOISE = (0.001, 0.004), 100, 0.1


class Task(NamedTuple):
    """A data set, and the parts of its autoencoder."""

    parts: list[np.ndarray]  # The rows for training, validation and testing.
    size: int
    epochs: int
    encoder: Callable[[], list[keras.Layer]]
    decoder: Callable[[], list[keras.Layer]]
    loss: Callable[[Any, Any], Any]  # The negative log likelihood of each row.


def unequal_sources() -> Task:
    """Mixes six known sources, of which each is half as strong as the one before."""
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(6, 24)) * 2.0 ** -np.arange(6)[:, None]
    x = np.float32(rng.dirichlet(np.ones(6), 4000) @ sources + rng.normal(0, NOISE, (4000, 24)))
    known = keras.initializers.Constant(sources)

    def loss(x: Any, mean: Any) -> Any:
        return ops.sum((x - mean) ** 2 / (2 * NOISE**2) + math.log(NOISE * math.tau**0.5), -1)

    return Task(
        np.split(x, [3000, 3500]),
        6,
        40,
        lambda: [layers.Dense(64, "relu")],
        lambda: [layers.Dense(24, use_bias=False, kernel_initializer=known, trainable=False)],
        loss,
    )


def mnist(path: Path) -> Task:
    """Takes 10,000 training images, with each pixel rounded to 0 or 1."""
    data = digits.read(path)
    parts = data.x_train[:10_000], data.x_train[-1000:], data.x_test[:2000]
    return Task(
        [(x.reshape(len(x), -1) > 0.5).astype("float32") for x in parts],
        10,
        10,
        lambda: [layers.Dense(128, "relu")],
        lambda: [layers.Rescaling(10.0, -1.0), layers.Dense(128, "relu"), layers.Dense(784)],
        lambda x, logits: ops.sum(ops.binary_crossentropy(x, logits, from_logits=True), -1),
    )


class _Topics(keras.Layer):
    """Mixes the topics' distributions of words."""

    def __init__(self, size: int, frequencies: np.ndarray) -> None:
        super().__init__()
        self.common = np.float32(np.log(frequencies))
        self.own = self.add_weight(
            (size, len(frequencies)), keras.initializers.RandomNormal(0, 0.02)
        )

    def probabilities(self) -> Any:
        return ops.softmax(self.common + 10 * self.own)

    def call(self, shares: Any) -> Any:
        return ops.matmul(shares, self.probabilities())


def associated_press(folder: Path) -> Task:
    """Takes the counts of the 2,000 commonest words, for 20 topics."""
    counts = topics.read_corpus(folder)[0]
    x = counts[:, np.argsort(-counts.sum(0), kind="stable")[:2000]].toarray().astype("float32")
    x = np.random.default_rng(0).permutation(x)
    parts = np.split(x, [len(x) * 8 // 10, len(x) * 9 // 10])
    return Task(
        parts,
        20,
        30,
        lambda: [layers.Activation(ops.log1p), layers.Dense(100, "relu")],
        lambda: [_Topics(20, parts[0].sum(0) + 1)],
        lambda words, probabilities: -ops.sum(words * ops.log(probabilities), -1),
    )


def train(task: Task, family: str, rate: float, seed: int) -> dict[str, float]:
    keras.utils.set_random_seed(seed)
    x, validation, test = task.parts
    steps = *task.encoder(), *latent_layers(family, task.size), *task.decoder()
    model = keras.Sequential([keras.Input(x.shape[1:]), *steps])
    schedule = keras.optimizers.schedules.CosineDecay(rate, task.epochs * -(-len(x) // BATCH))
    model.compile(keras.optimizers.Adam(schedule), task.loss)
    ends: list[float] = []
    clock = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: ends.append(time.process_time()))
    model.fit(x, x, BATCH, task.epochs, 0, [clock])
    scores = {"CPU seconds an epoch": float(np.median(np.diff(ends)))}
    for name, rows in ("validation", validation), ("test", test):
        rows = np.tile(rows, (4, 1))  # Each row gets four draws.
        scores[name] = -model.evaluate(rows, rows, BATCH, 0)
    if isinstance(steps[-1], _Topics):
        probabilities = special.softmax(np.log(np.array(steps[-1].probabilities(), float)), 1)
        scores["perplexity"] = topics.perplexity(probabilities, sparse.csr_array(test.astype(int)))
    return scores


def train_lda(task: Task, prior: float, seed: int) -> dict[str, float]:
    """Fits LDA with this prior on a document's shares. It is judged by its perplexity."""
    x, *held_out = (sparse.csr_array(part.astype(int)) for part in task.parts)
    lda = LatentDirichletAllocation(task.size, doc_topic_prior=prior, random_state=seed)
    weights = lda.set_params(max_iter=task.epochs, topic_word_prior=0.2).fit(x).components_
    scores = [topics.perplexity(weights / weights.sum(1)[:, None], part) for part in held_out]
    return {"validation": -scores[0], "perplexity": scores[1]}


def tuned(
    run: Callable[[float, int], dict[str, float]], choices: Any, seeds: int, stem: Path
) -> pd.DataFrame:
    """Chooses a setting with the first seed, and returns the scores of all the seeds with it."""

    def kept(choice: float, seed: int) -> Any:
        saved = stem.with_name(f"{stem.name}, {choice}, {seed}.json")
        if not saved.exists():
            saved.write_text(json.dumps({**run(choice, seed), "setting": choice}))
        return json.loads(saved.read_text())

    best = max(
        choices, key=lambda choice: np.nan_to_num(kept(choice, 0)["validation"], nan=-np.inf)
    )
    return pd.DataFrame(kept(best, seed) for seed in range(seeds)).drop(columns="validation")


def main() -> None:
    parser = common.parser(__doc__, "latent_posteriors")
    parser.add_argument("--mnist", type=Path, help="an .npz file like that of keras.datasets")
    parser.add_argument("--ap", type=Path, help="a folder with ap.dat and vocab.txt")
    args, tasks, results = parser.parse_args(), {"unequal sources": unequal_sources()}, {}
    tasks |= {"MNIST": mnist(args.mnist)} if args.mnist else {}
    tasks |= {"topics": associated_press(args.ap)} if args.ap else {}
    args.output.mkdir(parents=True, exist_ok=True)
    for name, task in tasks.items():
        task, seeds = (task._replace(epochs=3), 1) if args.quick else (task, 5)
        methods: dict[str, Any] = {
            family: (functools.partial(train, task, family), RATES[args.quick :])
            for family in FAMILIES[args.quick :: 1 + args.quick]
        }
        if name == "topics":
            methods["LDA"] = functools.partial(train_lda, task), (0.05, 1.0)
        for method, (run, choices) in methods.items():
            runs = tuned(run, choices, seeds, args.output / f"{name}, {method}, {task.epochs}")
            results[name, method] = pd.concat([runs.mean(), runs.std().add_suffix(", sd")])
            print(name, method, results[name, method].round(3).to_dict(), flush=True)
    common.save_table(
        pd.DataFrame(results).T.rename_axis(["task", "family"]), args.output, "bounds"
    )


if __name__ == "__main__":
    main()
