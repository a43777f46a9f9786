"""Trains a classifier of scikit-learn's handwritten digits with a parameter server.

The server is a stateful service, and each shard's gradient is a task. Futures go straight from one
call into the next, so the script queues every step without waiting for any.
"""

import argparse

import numpy as np
from flamepy.runner import Runner
from numpy.typing import NDArray
from sklearn.datasets import load_digits

Array = NDArray[np.float64]
# Rows of pixels, and their labels.
Examples = tuple[Array, NDArray[np.int64]]

CLASSES = 10
TEST_EXAMPLES = 360
REPORT_EVERY = 20


class ParameterServer:
    def __init__(self, features: int, rate: float = 0.5, momentum: float = 0.9) -> None:
        self._weights = np.zeros((features, CLASSES))
        self._velocity = np.zeros_like(self._weights)
        self._rate = rate
        self._momentum = momentum

    def weights(self) -> Array:
        return self._weights

    def apply(self, *gradients: Array) -> Array:
        self._velocity = self._momentum * self._velocity + np.mean(gradients, axis=0)
        self._weights -= self._rate * self._velocity
        return self._weights


def gradient(weights: Array, shard: Examples) -> Array:
    """Of the cross-entropy of a softmax over the classes."""
    pixels, labels = shard
    scores = pixels @ weights
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    errors: Array = chances / chances.sum(axis=1, keepdims=True) - np.eye(CLASSES)[labels]
    return pixels.T @ errors / len(labels)


def accuracy(weights: Array, examples: Examples) -> float:
    pixels, labels = examples
    return float(np.mean((pixels @ weights).argmax(axis=1) == labels))


def train(steps: int, shards: int, seed: int) -> None:
    images, labels = load_digits(return_X_y=True)
    pixels = np.column_stack([images / 16, np.ones(len(images))])
    test_rows, train_rows = np.split(np.random.default_rng(seed).permutation(len(labels)), [TEST_EXAMPLES])
    test = pixels[test_rows], labels[test_rows]

    with Runner("digits") as runner:
        parts = [
            runner.put_object((pixels[rows], labels[rows])) for rows in np.array_split(train_rows, shards)
        ]
        server = runner.service(ParameterServer(pixels.shape[1]))
        worker = runner.service(gradient)
        weights = server.weights()
        reports = {0: weights}
        for step in range(1, steps + 1):
            weights = server.apply(*(worker(weights, part) for part in parts))
            if step % REPORT_EVERY == 0 or step == steps:
                reports[step] = weights
        for step, weights in reports.items():
            print(f"step {step}: test accuracy {accuracy(weights.get(), test):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--shards", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    train(**vars(parser.parse_args()))
