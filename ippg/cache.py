"""What solves of one model can share: compiled derivatives, patterns, colourings and orderings."""

from __future__ import annotations

import hashlib
import pickle
import reprlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from inspect import ismodule, isroutine
from types import MethodType
from typing import Any, TypeVar

import numpy as np

Entry = TypeVar("Entry")

#: A loop that makes new functions for each solve never hits, and must not fill the memory.
_MOST_ENTRIES = 256


class Cache:
    """Keeps the work that solves of one model share. Pass it as the option ``cache``.

    It holds what depends only on the functions and the shapes: compiled derivatives, sparsity
    patterns, colourings and orderings. Functions are recognised by identity, and others simply
    miss the cache. Values that change belong in `args`, a dict constraint's ``"args"``, limits,
    bounds or the operator: as under `jax.jit`, what a function closes over may be read only once.

    Threads may share a cache. It pickles as an empty one.

    Examples
    --------
    >>> import ippg
    >>> def distance(x, target):
    ...     return (x[0] - target) ** 2
    >>> cache = ippg.Cache()
    >>> for target in (1.0, 2.0):
    ...     print(ippg.minimize_ip(distance, [0.0], args=target, cache=cache).x.round(4))
    [1.]
    [2.]
    """

    def __init__(self) -> None:
        self._slots: OrderedDict[Hashable, _Slot] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __repr__(self) -> str:
        return f"<ippg.Cache with {len(self._slots)} entries>"

    def _slot(self, key: Hashable) -> _Slot:
        with self._lock:
            if (slot := self._slots.get(key)) is None:
                slot = self._slots[key] = _Slot()
                if len(self._slots) > _MOST_ENTRIES:
                    self._slots.popitem(last=False)
            self._slots.move_to_end(key)
            return slot


class _Slot:
    """Has a lock of its own, so that a long compilation holds up only the threads that need it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self.built: list[Any] = []

    def entry(self, build: Callable[[], Entry]) -> Entry:
        with self._lock:
            if not self.built:
                self.built.append(build())
            return self.built[0]


def fetch(cache: Cache | None, key: Hashable, build: Callable[[], Entry]) -> Entry:
    """The entry under `key`, built if it is missing or if there is no cache.

    The key starts with a word for the kind of entry, and holds all that `build` depends on. Solves
    in other threads get the same object, so an entry holds no state of one solve.
    """
    return build() if cache is None else cache._slot(key).entry(build)


def peek(cache: Cache, key: Hashable) -> Any:
    """The entry under `key`, or None. Nothing is built."""
    slot = cache._slots.get(key)
    return slot.built[0] if slot is not None and slot.built else None


class Identity:
    """An object as part of a key. It is kept alive, so that its `id` is not given to another."""

    def __init__(self, thing: Any) -> None:
        # Each look-up of a method makes a new object.
        self._parts = (thing.__self__, thing.__func__) if type(thing) is MethodType else (thing,)
        self._ids = tuple(map(id, self._parts))

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self._ids == other._ids


def digest(*arrays: Any) -> bytes:
    """The contents of arrays as part of a key."""
    hasher = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        hasher.update(f"{array.dtype.str}{array.shape}".encode())
        hasher.update(array.reshape(-1).view(np.uint8).data)
    return hasher.digest()


def contents_key(things: Iterable[Any]) -> Hashable | None:
    """Objects of any kind as part of a key, or None if a change in one could go unseen."""
    try:
        return tuple(
            Identity(thing)
            if isroutine(thing) or ismodule(thing)
            else hashlib.sha256(pickle.dumps(thing)).digest()
            for thing in things
        )
    except Exception:  # pickling runs the user's code, which may raise anything
        return None


def pattern_key(matrix: Any) -> Hashable:
    """The pattern of a CSR or CSC matrix as part of a key."""
    return matrix.format, matrix.shape, digest(matrix.indptr, matrix.indices)


def read_cache(given: Any) -> Cache | None:
    if given is None or isinstance(given, Cache):
        return given
    raise TypeError(
        f"`cache` must be an `ippg.Cache()`, but got {reprlib.repr(given)}. Make one before the "
        "first solve, and pass the same one to each."
    )
