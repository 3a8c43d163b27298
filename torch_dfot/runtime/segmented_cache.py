"""A map from bytes to bytes that stays within a size, and keeps what is asked for again.

The libraries' caches do not serve. In an LRU cache, a model's outputs push the data out. An LFU cache that is full of
vectors which came twice admits no new data, and theine's policy takes twice as long.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Iterable

# Python adds this overhead to an entry: the headers of two objects, and its slots in a dict that keeps a third spare.
_BYTES_PER_ENTRY = 300
# New entries are evicted first, but only down to this share of all entries, so that they have time to be reused.
_LEAST_SHARE_OF_NEW = 0.25

# One lock serves all caches, so that a fork can wait for it. A child would otherwise inherit it locked for good.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class SegmentedCache:
    """A thread-safe, segmented least-recently-used cache of at most `most_bytes` bytes.

    An entry starts in the segment of new entries, and moves to that of reused entries when it is looked up. The new
    entries are evicted first, so a stream of keys that are used only once cannot push out those that recur.
    """

    def __init__(self, most_bytes: float) -> None:
        self._new: OrderedDict[bytes, bytes] = OrderedDict()
        self._reused: OrderedDict[bytes, bytes] = OrderedDict()
        self._most_bytes = most_bytes
        self._bytes = 0

    def get_all(self, keys: Iterable[bytes]) -> list[bytes | None]:
        """Return the value of each key, or None for a missing key. An entry that is found counts as just reused."""
        values = []
        with _lock:
            for key in keys:
                value = self._new.pop(key, None)
                if value is None:
                    value = self._reused.pop(key, None)
                if value is not None:
                    self._reused[key] = value
                values.append(value)
        return values

    def put_all(self, entries: Iterable[tuple[bytes, bytes]]) -> None:
        """Add the entries whose keys are not there yet, and evict the oldest ones while the cache is too large."""
        new = self._new
        reused = self._reused
        with _lock:
            for key, value in entries:
                if key not in new and key not in reused:
                    new[key] = value
                    self._bytes += len(key) + len(value) + _BYTES_PER_ENTRY

                while self._bytes > self._most_bytes and (new or reused):
                    new_exceeds_share = len(new) > _LEAST_SHARE_OF_NEW * (len(new) + len(reused))
                    segment = new if new_exceeds_share else reused
                    oldest_key, oldest_value = segment.popitem(last=False)
                    self._bytes -= len(oldest_key) + len(oldest_value) + _BYTES_PER_ENTRY
