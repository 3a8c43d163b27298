"""Find the rows of the item that a distributed sampler repeats to give every rank equally many.

An item is one element of the data set. The repeated one is the last item of some ranks, and a copy of another rank's
first. It may hold any number of cost vectors, and a step may lay them out in any order. So its rows are recognised by
comparing them with those of the original.
"""

from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import BatchSampler, DistributedSampler

from torch_dfot.runtime.distinct import label_rows
from torch_dfot.runtime.entry import warn


class Repeat(NamedTuple):
    batch: int  # The number of the batch that ends with the repeated item.
    batch_size: int  # The number of items in that batch.
    origin: int  # The rank whose first item it repeats.


def repeat_in(loader: Any) -> Repeat | None:
    """Return the place of this rank's repeated item in a dataloader, or None if it has none."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(batch_sampler, "sampler", None) or getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return None

    # The sampler deals the items to the ranks in turn. Past the end of the data set, it starts again from the first.
    last_item = sampler.num_samples - 1
    position_in_deal = sampler.rank + last_item * sampler.num_replicas
    origin = position_in_deal - len(sampler.dataset)  # type: ignore[arg-type]
    if origin < 0:
        return None

    if batch_sampler is None or type(batch_sampler) is BatchSampler:
        batch_size = 1 if batch_sampler is None else batch_sampler.batch_size
        last_batch, earlier_items = divmod(last_item, batch_size)
        return Repeat(last_batch, earlier_items + 1, origin)

    # The batches of a user's own batch sampler may have any sizes, so they are counted.
    sizes = [len(batch) for batch in batch_sampler]
    if sum(sizes) != sampler.num_samples:
        return None
    return Repeat(len(sizes) - 1, sizes[-1], origin)


def repeated_rows(rows: np.ndarray, item_count: int, original: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that belong to the last of a batch's `item_count` items.

    `original` holds the rows of another batch, whose first item is that same item. The usual layouts of a batch are
    tried in turn, until one agrees with it.
    """
    row_count = len(rows)
    if item_count == 1 or row_count == 0:
        return np.ones(row_count, bool)

    position = np.arange(row_count)
    rows_per_item = row_count // item_count
    divides_evenly = row_count % item_count == 0
    # Equal rows get equal labels, in both batches.
    _, all_labels = label_rows(np.concatenate([rows, original]))
    labels = all_labels[:row_count]
    original_labels = all_labels[row_count:]

    def last_rows(length: int) -> np.ndarray:
        return position >= row_count - length

    def ends_as_the_original_begins(length: int) -> bool:
        return np.array_equal(labels[row_count - length :], original_labels[:length])

    # The items may be of equal size, and follow each other.
    if divides_evenly and ends_as_the_original_begins(rows_per_item):
        return last_rows(rows_per_item)

    # Their rows may be interleaved, as in a batch of sequences whose first dimension is time.
    is_in_original = np.isin(labels, original_labels)
    is_last_in_turn = position % item_count == item_count - 1
    if divides_evenly and is_in_original[is_last_in_turn].all():
        return is_last_in_turn

    # They may be of unequal size, and follow each other. Comparing one row first rules out most lengths cheaply.
    for length in range(1, row_count):
        first_row_matches = labels[row_count - length] in original_labels[:1]
        if first_row_matches and ends_as_the_original_begins(length):
            return last_rows(length)

    # In any other layout, take all the rows that the original has too.
    if is_in_original.any():
        return is_in_original

    # No row matches, so the costs are random, and only their place can tell.
    if divides_evenly:
        return last_rows(rows_per_item)
    warn(
        "DFEvaluation cannot tell which cost vectors belong to the item that the distributed sampler repeats, so "
        "it counts that item twice; make the number of items a multiple of the number of ranks"
    )
    return np.zeros(row_count, bool)
