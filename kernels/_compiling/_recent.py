"""A cache of bounded size."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Recent(Generic[Item]):
    """The items that were used last."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: collections.OrderedDict[Hashable, Item] = collections.OrderedDict()
        self._lock = threading.RLock()

    def find(self, key: Hashable) -> Item | None:
        with self._lock:
            item = self._items.get(key)
            if item is not None:
                self._items.move_to_end(key)
            return item

    def keep(self, key: Hashable, item: Item) -> Item:
        """Keeps the item, unless the key is None."""
        with self._lock:
            if key is not None:
                self._items[key] = item
            while len(self._items) > self._capacity:
                self._items.popitem(last=False)
        return item

    def get(self, key: Hashable, make: Callable[[], Item]) -> Item:
        item = self.find(key)
        return self.keep(key, make()) if item is None else item
