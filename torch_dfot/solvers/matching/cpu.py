"""Assignment problems on the CPU. On folds, this is about three times as quick as the general exact solver."""

import numpy as np

from torch_dfot.runtime.kernels import NOWHERE, kernel, run_in_chunks

# A source's key is its distance's bits, with the lowest ones replaced by this flag and its index. So one vectorised
# minimum finds the nearest source, and a free one wins a tie. The index must be below the flag.
_IS_HELD = 1 << 8
LARGEST_TABLE = _IS_HELD


def targets_of_sources(tables: np.ndarray) -> np.ndarray:
    """Return the target (P, k) that each source has in an optimal assignment, for tables (P, k, k)."""
    count, size, _ = tables.shape
    holders = np.full((count, size), -1)
    run_in_chunks(_assign, count, size**3 / 10, tables, holders)
    return holders


@kernel
def _assign(start: int, stop: int, tables: np.ndarray, holders: np.ndarray) -> None:
    """Solve the tables from `start` to `stop`, and write the target that each source ends up with to `holders`."""
    size = tables.shape[1]
    f = np.empty(size)
    distance = np.empty(size)
    closed = np.empty(size)  # This is infinite for a closed source and 0 for an open one, which spares a branch.
    parent = np.empty(size, np.int64)

    for p in range(start, stop):
        cost = tables[p]
        holder = holders[p]
        # The potentials start at the columns' minima, once each row's minimum is taken out.
        for j in range(size):
            least = np.inf
            for k in range(size):
                least = min(least, cost[j, k])
            for k in range(size):
                f[k] = min(f[k], cost[j, k] - least) if j else cost[j, k] - least

        for new_target in range(size):
            offset = -np.inf  # It turns the reduced costs of the target in hand into distances.
            for k in range(size):
                offset = max(offset, f[k] - cost[new_target, k])
                distance[k] = np.inf
                closed[k] = 0.0
                parent[k] = -1

            target = new_target
            nearest = NOWHERE
            while target >= 0:
                least_key = np.int64(2**63 - 1)
                for k in range(size):
                    through = max(cost[target, k] - f[k] + offset, 0.0) + closed[k]
                    is_shorter = through < distance[k]
                    parent[k] = nearest if is_shorter else parent[k]
                    shortest = through if is_shorter else distance[k]
                    distance[k] = shortest
                    bits = np.float64(shortest + closed[k]).view(np.int64) & -2 * _IS_HELD
                    least_key = min(least_key, bits | (_IS_HELD if holder[k] >= 0 else 0) | k)
                nearest = least_key & (_IS_HELD - 1)
                closed[nearest] = np.inf
                target = holder[nearest]
                offset = distance[nearest] - (cost[target, nearest] - f[nearest])

            reached = distance[nearest]
            for k in range(size):
                f[k] += distance[k] - reached if closed[k] else 0.0
            # Along the path, each source takes its parent's target, and the first takes the new one.
            while nearest >= 0:
                giver = parent[nearest]
                holder[nearest] = holder[giver] if giver >= 0 else new_target
                nearest = giver
