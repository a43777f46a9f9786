"""Whether an object has state of its own. Both halves ask, to warn of state that is copied or lost."""

from types import MemberDescriptorType


def has_attributes(value: object) -> bool:
    if getattr(value, "__dict__", None):
        return True
    for base in type(value).__mro__:
        if "__slots__" not in vars(base):
            continue
        for name, member in vars(base).items():
            if type(member) is MemberDescriptorType and hasattr(value, name):
                return True
    return False
