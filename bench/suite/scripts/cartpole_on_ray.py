"""The loop of examples/rl/cartpole.py, as it would be written for Ray. It prints the same rewards."""

import argparse
import os

import numpy as np
import ray
from cartpole import COMPACT_EVERY, EPISODES_PER_ROLLOUT, SCALE, Array, Episode, best_episodes, imitate, play

ROLLOUTS = 8


def rollout(weights: Array, first_seed: int) -> list[Episode]:
    return [play(weights, first_seed + number) for number in range(EPISODES_PER_ROLLOUT)]


def train(iterations: int) -> None:
    seeds = iter(range(0, 1 << 32, EPISODES_PER_ROLLOUT))
    weights = np.zeros(len(SCALE))
    explore = ray.remote(rollout)
    # Ray's objects cannot be appended to, so the episodes come back as results and the learner keeps them.
    base: list[Episode] = []
    patches: list[list[Episode]] = []
    for iteration in range(1, iterations + 1):
        shared_weights = ray.put(weights)
        latest = ray.get([explore.remote(shared_weights, next(seeds)) for _ in range(ROLLOUTS)])
        reward = np.mean([episode.reward for episodes in latest for episode in episodes])
        print(f"iteration {iteration}: mean reward {reward:.1f}")
        patches += latest
        elite = best_episodes(base, patches)
        weights = imitate(weights, elite)
        if iteration % COMPACT_EVERY == 0:
            base = elite
            patches = []


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, required=True)
    with ray.init(address="local", num_cpus=len(os.sched_getaffinity(0)), include_dashboard=False):
        train(parser.parse_args().iterations)
