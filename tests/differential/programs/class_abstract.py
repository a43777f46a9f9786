"""Abstract classes, virtual subclasses, protocols and `super()` behave in a task."""

import abc
import typing

from backends import pool


class Policy(abc.ABC):
    @abc.abstractmethod
    def act(self):
        return ["policy"]


class Greedy(Policy):
    def act(self):
        return ["greedy", *super().act()]


@Policy.register
class Scripted:
    def act(self):
        return ["scripted"]


@typing.runtime_checkable
class Acts(typing.Protocol):
    def act(self): ...


def inspect_policy(policy):
    try:
        Policy()
    except TypeError:
        return policy.act(), isinstance(policy, Policy), isinstance(policy, Acts), Policy.__abstractmethods__


with pool() as workers:
    print(*workers.map(inspect_policy, [Greedy(), Scripted()]), sep="\n")
