"""Remember the vertices that a program keeps returning. One of them is often optimal for a new cost, without a solve.

The best of them is only a candidate. It is taken on two conditions. One of its bases must show it to be the *only*
optimum, so that the answer is the one that HiGHS would give, whatever was solved before. And that basis's duals must
pass the usual check in `evidence.py`.
"""

import numpy as np

from torch_dfot.oracles.programs.bases import unique_optima
from torch_dfot.oracles.programs.evidence import Evidence, Verdict
from torch_dfot.oracles.vertices import best_vertex
from torch_dfot.runtime.distinct import as_bytes

# A round lasts for this many costs. A vertex is kept from its second appearance in a round, until a whole round passes
# in which it is of no use. Scoring it takes about a ten-thousandth of a solve, so a rarer one would not pay.
_COSTS_PER_ROUND = 1 << 13
# The kept vertices may hold this many numbers in all. Scoring that many takes less than half of the quickest solve.
_MOST_ENTRIES = 1 << 17
# The tableau of `bases.py` is dense, and HiGHS is sparse. With this many entries for each that is not zero, a search
# for a basis takes as long as a solve, as measured on the flow programs of grids.
_ENTRIES_PER_NONZERO = 160
# In that comparison, the overhead of a solve counts as this many more entries that are not zero.
_OVERHEAD_NONZEROS = 100
# Besides the search for a basis, an attempt takes about this share of a solve. To pay, the share of attempts that
# succeed must exceed this plus the search's own share.
_OVERHEAD_OF_ATTEMPT = 0.08
# While attempts do not pay, only one cost in this many is tried, which shows when that changes.
_SAMPLING_STRIDE = 16
# The rate of success is a moving average over about this many attempts.
_ATTEMPTS_REMEMBERED = 32


class KnownVertices:
    """A memory of one program's frequent answers.

    It is safe in threads: its arrays are replaced and never changed, so that a race can only lose a vertex.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        matrix = evidence.matrix
        self._capacity = 0  # It stays 0 if the program is too large or sparse for a search to be quicker than HiGHS.
        if isinstance(matrix, np.ndarray):
            self._search_share = matrix.size / (_ENTRIES_PER_NONZERO * (np.count_nonzero(matrix) + _OVERHEAD_NONZEROS))
            if self._search_share < 1:
                self._capacity = _MOST_ENTRIES // matrix.shape[1]
                row_factors, units = evidence.scaling
                self._balanced_matrix = np.ascontiguousarray(row_factors[:, None] * matrix * units)

        self._seen_hashes: set[int] = set()  # The hashes of the vertices that were solved for in this round.
        self._last_round: dict[bytes, int] = {}  # For each kept vertex, the round in which it was last the answer.
        self._table: np.ndarray | None = None  # The kept vertices as rows, or None if that must be built again.
        self._round = 0
        self._costs_in_round = 0
        self._success_rate = 1.0

    def note(self, vertices: np.ndarray) -> None:
        """Record proven answers (n, columns), and keep those that have now appeared twice, while there is space."""
        if self._capacity == 0:
            return
        for key in as_bytes(vertices):
            if key in self._last_round:
                self._last_round[key] = self._round
            elif hash(key) not in self._seen_hashes:
                self._seen_hashes.add(hash(key))
            elif len(self._last_round) < self._capacity:
                self._last_round[key] = self._round
                self._table = None

    def recall(self, costs: np.ndarray) -> np.ndarray:
        """Return the only optimum of each cost (n, columns) where that is found among the known vertices, else NaN."""
        answers = np.full(costs.shape, np.nan)
        self._count_costs(len(costs))
        table = self._table  # It is read once, since another thread may reset it.
        if table is None:
            table = np.frombuffer(bytearray().join(self._last_round.copy())).reshape(-1, costs.shape[1])
            self._table = table
        if len(table) == 0:
            return answers

        attempts_pay = self._success_rate > self._search_share + _OVERHEAD_OF_ATTEMPT
        stride = 1 if attempts_pay else _SAMPLING_STRIDE
        first = -self._costs_in_round % stride  # The running count spreads the sample over batches of any size.
        tried_costs = costs[first::stride]
        if len(tried_costs) == 0:
            return answers

        proven, vertices = self._proven_optima(table, tried_costs)
        answers[first::stride][proven] = vertices

        batch_success_rate = len(proven) / len(tried_costs)
        batch_weight = min(1.0, len(tried_costs) / _ATTEMPTS_REMEMBERED)
        self._success_rate += batch_weight * (batch_success_rate - self._success_rate)
        return answers

    def _proven_optima(self, table: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the costs whose best vertex in `table` is their only optimum, and those vertices."""
        # A power of two brings each cost's largest entry near 1, and rounds nothing.
        _, exponents = np.frexp(np.abs(costs).max(1, keepdims=True))
        costs = np.ldexp(costs, -exponents)
        # Measuring from the first vertex changes no ranking, and keeps what all vertices share from hiding the rest.
        best = best_vertex(np.ascontiguousarray(costs), table - table[0], np.zeros(len(table)))

        # Only the vertices that are best for some cost are examined, so they are numbered anew.
        is_candidate = np.bincount(best, minlength=len(table)) > 0
        numbers = is_candidate.cumsum() - 1
        unique, duals = unique_optima(self._evidence, self._balanced_matrix, table[is_candidate], numbers[best], costs)

        verdicts = self._evidence.verdicts(table[best[unique]], costs[unique], duals)
        proven = unique[verdicts == Verdict.OPTIMAL]

        used_rows = np.flatnonzero(np.bincount(best[proven]))
        self._last_round.update(dict.fromkeys(as_bytes(table[used_rows]), self._round))
        return proven, table[best[proven]]

    def _count_costs(self, count: int) -> None:
        """Count new costs. If they end the round, forget the vertices that were of no use in it."""
        self._costs_in_round += count
        if self._costs_in_round <= _COSTS_PER_ROUND:
            return
        last_round = self._last_round.copy()  # Another thread may be adding to it.
        self._last_round = {key: last for key, last in last_round.items() if last == self._round}
        self._seen_hashes = set()
        self._table = None
        self._round += 1
        self._costs_in_round = 0
