"""Classes that pickles name by their public path."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def exported(cls: Class) -> Class:
    """Make a class belong to the top of the package, so that moving its file breaks no pickle."""
    cls.__module__ = __package__
    return cls
