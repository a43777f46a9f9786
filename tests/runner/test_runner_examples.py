import sys

from harness import ROOT


def figures(scripts, example, *options):
    printed = scripts.command(sys.executable, ROOT / "examples" / example, *options).stdout
    return [float(line.split()[-1]) for line in printed.splitlines()]


def test_the_cartpole_reward_rises_and_is_repeatable(local):
    rewards = figures(local, "rl/cartpole.py", "--iterations=6", "--rollouts=4")
    assert rewards[0] < 30 and rewards[-1] > 150
    assert figures(local, "rl/cartpole.py", "--iterations=3", "--rollouts=4") == rewards[:3]


def test_the_parameter_server_learns_the_digits(remote):
    accuracies = figures(remote, "parameter_server/digits.py", "--steps=40", "--shards=2")
    assert accuracies[0] < 0.2 and accuracies[-1] > 0.93
