"""Slots stay slots, and descriptors keep their names and checks."""

from backends import pool


class Positive:
    def __set_name__(self, owner, name):
        self.name = f"_{name}"

    def __get__(self, instance, owner=None):
        return self if instance is None else getattr(instance, self.name)

    def __set__(self, instance, value):
        setattr(instance, self.name, max(value, 0))


class Node:
    __slots__ = ("__secret", "_visits", "parent")
    visits = Positive()

    def __init__(self, parent=None):
        self.parent, self.visits, self.__secret = parent, -5, "kept"

    @property
    def secret(self):
        return self.__secret


def expand(node):
    child = Node(node)
    try:
        child.misspelt = 1
    except AttributeError:
        child.visits += 2
    return child, hasattr(child, "__dict__")


with pool() as workers:
    child, has_dict = workers.submit(expand, Node()).result()
print(child.visits, child.parent.visits, child.secret, child.parent.secret, has_dict)
