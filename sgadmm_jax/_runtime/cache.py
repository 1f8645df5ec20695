"""A cache of bounded size, so that a sweep over many games holds steady memory.

It keeps compiled programs, traced functions and sparsity patterns. `functools.lru_cache` would key
on all of a function's arguments, and keep them alive. Here the caller builds the key, so a value
can be made from arrays of which only the shapes are remembered.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class LruCache(Generic[T]):
    """Keeps the `size` values that were used most recently. Threads may share it.

    `None` stands for a missing value, so it cannot be stored.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._values: OrderedDict[Hashable, T] = OrderedDict()  # The most recently used is last.

    def get(self, key: Hashable) -> T | None:
        """The value under this key, which now counts as used, or `None` if there is none."""
        with self._lock:
            value = self._values.get(key)
            if value is not None:
                self._values.move_to_end(key)
            return value

    def put(self, key: Hashable, value: T) -> T:
        """Store a value and return it. If the cache is full, the least recently used one goes."""
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value under this key. If there is none, `make()` is stored and returned.

        The lock is not held meanwhile, so two threads may each make the same value.
        """
        value = self.get(key)
        return self.put(key, make()) if value is None else value
