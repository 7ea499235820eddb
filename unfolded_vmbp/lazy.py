"""Attributes that are computed when they are first read."""

import functools
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """As from Python 3.12 on: without a lock, which all instances would share.

        A search runs within such an attribute. Threads would wait for each other's, and the child
        of a fork would wait for ever.
        """

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))
