"""`args` as a list of leaves, of which a compiled program takes some as its inputs."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from ippg.cache import contents_key

#: Beyond this many leaves it takes too long to try each, or to compile for so many numbers.
_MOST_LEAVES = 32
#: Up to this many entries, an array is quicker to hand over at each call than to put on the device.
_SMALL = 1000


class Arguments:
    """Use it with double precision switched on. Its arrays of float32 are promoted."""

    def __init__(self, args: tuple) -> None:
        self._args = args
        self._structure: Any
        self._given, self._structure = jax.tree_util.tree_flatten(_keeping_order(args))
        self._leaves = [_doubled(leaf) for leaf in self._given]

    def rebuilt(self, inputs: Sequence[int] = (), values: Sequence[Any] = ()) -> tuple:
        """`args`, with these values for the leaves whose indices are `inputs`.

        An argument in which nothing changes stays the same object: it may be a list to log to.
        """
        leaves, args, first = list(self._leaves), [], 0
        for index, value in zip(inputs, values, strict=True):
            leaves[index] = value
        for argument, structure in zip(self._args, self._structure.children(), strict=True):
            own = slice(first, first := first + structure.num_leaves)
            unchanged = all(map(operator.is_, leaves[own], self._given[own]))
            args.append(argument if unchanged else structure.unflatten(leaves[own]))
        return tuple(args)

    def values(self, inputs: Sequence[int]) -> list[Any]:
        return [_as_input(self._leaves[index]) for index in inputs]

    def choose_inputs(self, works: Callable[[tuple[int, ...]], bool]) -> tuple[int, ...]:
        """As many leaves as the code lets JAX trace. One that sets a shape or a branch is none."""
        numeric = tuple(i for i, leaf in enumerate(self._leaves) if _is_numeric(leaf))
        if len(numeric) > _MOST_LEAVES:
            arrays = tuple(i for i in numeric if np.ndim(self._leaves[i]))
            return arrays if works(arrays) else ()
        if works(numeric):
            return numeric
        inputs: tuple[int, ...] = ()
        for index in numeric:
            if works((*inputs, index)):
                inputs += (index,)
        return inputs

    def shapes(self) -> Hashable:
        kinds = (
            (np.shape(leaf), _dtype(leaf)) if _is_numeric(leaf) else None for leaf in self._leaves
        )
        return self._structure, tuple(kinds)

    def contents(self, inputs: Sequence[int]) -> Hashable | None:
        """What tells the other leaves from changed ones, or None if nothing does."""
        return contents_key(leaf for i, leaf in enumerate(self._leaves) if i not in inputs)


@jax.tree_util.register_pytree_node_class
class _OrderedDict:
    """Comes back as a dict in the user's order, which JAX would sort."""

    def __init__(self, given: dict) -> None:
        self.given = given

    def tree_flatten(self) -> tuple[list[Any], tuple]:
        return [_keeping_order(value) for value in self.given.values()], tuple(self.given)

    @classmethod
    def tree_unflatten(cls, keys: tuple, values: Sequence[Any]) -> dict:
        return dict(zip(keys, values, strict=True))


def _keeping_order(tree: Any) -> Any:
    def is_dict(node: Any) -> bool:
        return type(node) is dict

    def wrap(node: Any) -> Any:
        return _OrderedDict(node) if is_dict(node) else node

    return jax.tree_util.tree_map(wrap, tree, is_leaf=is_dict)


def _is_numeric(leaf: Any) -> bool:
    if type(leaf) is np.ndarray or isinstance(leaf, np.number):
        return leaf.dtype.kind in "fiubc"
    return isinstance(leaf, float | jax.Array) or (type(leaf) is int and abs(leaf) < 2**63)


def _as_input(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    return np.asarray(leaf) if np.size(leaf) <= _SMALL else jax.device_put(leaf)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)


def _doubled(leaf: Any) -> Any:
    is_single = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype == np.float32
    return leaf.astype(np.float64) if is_single else leaf
