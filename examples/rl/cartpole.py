"""Learns CartPole by imitating the best episodes in a replay buffer.

Rollouts run in parallel. Each reads the policy's weights from the cache, and appends its episodes to
the buffer there as a patch, so the learner fetches only what is new.
"""

import argparse
from dataclasses import dataclass
from functools import partial

import gymnasium
import numpy as np
from flamepy.cache import ObjectRef, get_object, patch_object, update_object
from flamepy.runner import Runner
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The usual range of the cart's position and speed, and of the pole's angle and spin.
SCALE = np.array([1.0, 0.5, 0.1, 0.5])
EPISODES_PER_ROLLOUT = 8
ELITE_EPISODES = 12
COMPACT_EVERY = 5


@dataclass
class Episode:
    seed: int
    reward: float
    observations: Array
    actions: Array


def chance_of_right(weights: Array, observations: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(observations @ weights / 2)


def play(weights: Array, seed: int) -> Episode:
    random = np.random.default_rng(seed)
    observations = []
    actions = []
    total = 0.0
    is_over = False
    with gymnasium.make("CartPole-v1") as world:
        observation, _ = world.reset(seed=seed)
        while not is_over:
            observations.append(observation / SCALE)
            actions.append(int(random.random() < chance_of_right(weights, observations[-1])))
            observation, reward, has_fallen, is_out_of_time, _ = world.step(actions[-1])
            total += float(reward)
            is_over = has_fallen or is_out_of_time
    return Episode(seed, total, np.array(observations), np.array(actions, dtype=float))


def rollout(buffer: ObjectRef, weights: Array, first_seed: int) -> float:
    episodes = [play(weights, first_seed + number) for number in range(EPISODES_PER_ROLLOUT)]
    patch_object(buffer, episodes)
    return float(np.mean([episode.reward for episode in episodes]))


def best_episodes(base: list[Episode], patches: list[list[Episode]]) -> list[Episode]:
    """Ties go to the newest, so the order in which the patches arrived does not matter."""
    episodes = base + [episode for patch in patches for episode in patch]
    return sorted(episodes, key=lambda episode: (episode.reward, episode.seed))[-ELITE_EPISODES:]


def imitate(weights: Array, episodes: list[Episode]) -> Array:
    """Logistic regression of the actions on the observations, stretched to make the policy bolder."""
    observations = np.concatenate([episode.observations for episode in episodes])
    actions = np.concatenate([episode.actions for episode in episodes])
    for _ in range(200):
        weights = weights + (actions - chance_of_right(weights, observations)) @ observations / len(actions)
    return 1.5 * weights


def train(iterations: int, rollouts: int, seed: int) -> None:
    seeds = iter(range(seed << 32, (seed + 1) << 32, EPISODES_PER_ROLLOUT))
    weights = np.zeros(len(SCALE))
    with Runner("cartpole") as runner:
        shared_weights = runner.put_object(weights)
        buffer = runner.put_object([])
        # A reference that is an argument arrives as its value. One that is bound stays a reference.
        explore = runner.service(partial(rollout, buffer))
        for iteration in range(1, iterations + 1):
            rewards = runner.get(explore(shared_weights, next(seeds)) for _ in range(rollouts))
            print(f"iteration {iteration}: mean reward {np.mean(rewards):.1f}")
            elite = get_object(buffer, best_episodes)
            weights = imitate(weights, elite)
            update_object(shared_weights, weights)
            if iteration % COMPACT_EVERY == 0:
                update_object(buffer, elite)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=15)
    parser.add_argument("--rollouts", type=int, default=8, help="parallel rollouts in each iteration")
    parser.add_argument("--seed", type=int, default=0)
    train(**vars(parser.parse_args()))
