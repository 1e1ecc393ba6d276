"""Put an operator's weights, centres and limits in the order of the variables' labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from ippg.labels import order_by_label
from ippg.prox._blocks import Blocks
from ippg.prox._builtin import Builtin
from ippg.prox._combination import Combination
from ippg.prox._composed import Composed
from ippg.prox._groups import GroupL2
from ippg.prox._ordered import SortedL1
from ippg.prox._rows import Rows


def matched_to(op: Any, labels: list[Any]) -> Any:
    """`op` for variables with these labels. Any other form of a prox comes back as it is."""
    # The weights of these belong to groups, to ranks and to columns.
    if not isinstance(op, Builtin) or isinstance(op, GroupL2 | SortedL1 | Rows):
        return op
    if isinstance(op, Composed):
        order = order_by_label(op._index["A"], labels, "A") if "A" in op._index else None
        return op if order is None else op._with_fields(A=op.A[:, order])._labelled(A=labels)
    if isinstance(op, Blocks):
        op._check_size(len(labels))
        places = np.arange(len(labels))
        parts = [matched_to(part, [labels[i] for i in places[at]]) for at, part in op._parts]
        return op._with_children(parts)
    orders = {name: order_by_label(own, labels, name) for name, own in op._index.items()}
    moved = {name: getattr(op, name)[order] for name, order in orders.items() if order is not None}
    if moved:
        op = op._with_fields(**moved)._labelled(**dict.fromkeys(moved, labels))
    if isinstance(op, Combination):
        return op._with_children([matched_to(child, labels) for child in op._children])
    return op
