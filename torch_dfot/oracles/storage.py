"""A store that trades at each period's price, such as a battery.

The least cost of reaching a level is convex and piecewise linear in that level. Its pieces are *offers*. Suppose that
every period sells all that it can. It then makes two offers to raise the level: to keep what it would sell, and to buy.
The open offers stand in a list, the cheapest first. Whenever the level would fall below zero, the cheapest are taken,
and whatever would overfill the store is dropped from the dear end. This is dynamic programming on the slopes.

Levels are counted in integers, of a unit that is below float64's resolution. So no sum rounds, and a schedule has the
same digits by whichever way it is reached.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle, check_single, on_arrays
from torch_dfot.oracles.polytope import Polytope
from torch_dfot.oracles.precision import as_written
from torch_dfot.runtime.checks import as_number
from torch_dfot.runtime.device_kernels import CudaForm
from torch_dfot.runtime.devices import CPU
from torch_dfot.runtime.kernels import kernel, run_in_chunks

# A ratio counts as a fraction with a denominator up to this, if it is one but for a few roundings. So three periods at
# a power of 0.1 fill a capacity of 0.3, and leave no crumb.
_SIMPLE_DENOMINATOR = 10**6
_ROUNDING = Fraction(1, 2**50)
# Beyond this ratio of the power to the capacity, the integers would leave the level too few digits.
_MOST_POWER = 1e9
# The CUDA form takes time in the square of the number of periods, so longer horizons go to the host.
_MOST_CUDA_PERIODS = 1024


class _Store(NamedTuple):
    """The problem over some number of periods, as the kernels take it."""

    amounts: np.ndarray  # The most sold and the most stored in a period, and the capacity, initial and final levels.
    rates: np.ndarray  # The power and the efficiency.


class Storage(Oracle):
    """Chooses when a store, such as a battery, buys and sells.

    For the prices c of any number of periods, it solves

        minimise    Σₜ c[t]·(b[t] − s[t])
        subject to  0 ≤ b[t], s[t] ≤ power
                    level[t] = level[t − 1] + efficiency·b[t] − s[t]
                    0 ≤ level[t] ≤ capacity,  and the last level ≥ final

    The decision is the net purchase `w = b − s`, and its objective is the negated profit. The solution is exact, and
    prices may be negative. At a negative price, a store with losses may buy and sell at once, to be paid for what it
    wastes. Among equally good schedules, it trades as little and as late as it can.

    Args:
        capacity: the most that the store holds.
        power: the most that it buys, and the most that it sells, in one period. For 1 MW and prices by the quarter
            hour, that is 0.25 MWh.
        efficiency: the share of a purchase that can be sold again, above 0 and at most 1. Give the round trip's.
        initial: the level before the first period.
        final: the least level after the last period, or None to let the store sell what it started with.

    Attributes:
        capacity, power, efficiency, initial, final: the arguments, as 0-d float64 tensors. A `final` of None is 0.

    Raises:
        ValueError: if an argument is out of its range, or a store with losses has a power of over 1e9 times its
            capacity. A call raises it if the periods are too few to reach `final`.

    Examples:
        >>> Storage(capacity=1.5, power=1)([[3.0, 2.0, 9.0, 7.0]])
        tensor([[ 0.5000,  1.0000, -1.0000, -0.5000]])

    See Also:
        - `oracles.LinearProgram`: allows any other linear constraints, such as limits that vary by period.
    """

    capacity: Tensor
    power: Tensor
    efficiency: Tensor
    initial: Tensor
    final: Tensor
    _unchangeable_fields = ("capacity", "power", "efficiency", "initial", "final")
    _integer_columns = slice(0)

    def __init__(
        self, capacity: float, power: float, efficiency: float = 1.0, initial: float = 0.0, final: float | None = None
    ) -> None:
        super().__init__("min")
        arguments = (capacity, power, efficiency, initial, 0.0 if final is None else final)
        for name, value in zip(self._unchangeable_fields, arguments, strict=True):
            check_single(value, name)
            number = as_written(np.array(as_number(value, name)), value)
            self.register_buffer(name, torch.tensor(number, dtype=torch.float64, device=CPU))
        self._check_problem_tensors()

    @on_arrays
    def minimize(self, costs: np.ndarray) -> np.ndarray:
        n, periods = costs.shape
        purchases = np.empty(costs.shape)
        run_in_chunks(_trade, n, 50 * periods, costs, self._store(periods), purchases)
        return purchases

    def _cuda_form(self, dim: int) -> CudaForm | None:
        return CudaForm("oracles.storage_cuda:trades", *self._store(dim)) if dim <= _MOST_CUDA_PERIODS else None

    def relaxation(self, dim: int) -> Polytope:
        """Return the feasible set itself, with the purchases, the sales and the levels as auxiliary variables."""
        from scipy import sparse

        capacity, power, efficiency, initial, final = self._numbers()
        identity = sparse.eye_array(dim)
        rise = identity - sparse.eye_array(dim, k=-1)
        balance = sparse.hstack([-efficiency * identity, identity, rise], format="csr")
        inflow = initial * np.eye(1, dim)[0]
        lower = final * np.eye(1, 3 * dim, 3 * dim - 1)[0]
        upper = np.repeat([power, power, capacity], dim)
        schedules = Polytope(3 * dim, balance, inflow, inflow, lower, upper)
        return schedules.mapped(sparse.hstack([identity, -identity, sparse.csr_array((dim, dim))]))

    def check_dim(self, costs: Tensor, name: str) -> None:
        super().check_dim(costs, name)
        self._store(costs.shape[-1])

    def _check_problem_tensors(self) -> None:
        capacity, power, efficiency, initial, final = self._numbers()
        as_number(capacity, "capacity")
        as_number(power, "power", strict=True)
        as_number(initial, "initial", 0, capacity)
        as_number(final, "final", 0, capacity)
        if not 0 < efficiency <= 1:
            raise ValueError(f"efficiency must be above 0 and at most 1, such as 0.9 for 90%, got {efficiency:g}")
        if efficiency < 1 and 0 < capacity < power / _MOST_POWER:
            raise ValueError(
                f"power must be at most {_MOST_POWER:g} times the capacity of a store with losses, got {power:g}; "
                "capacity / efficiency is enough to fill the store in one period"
            )

    def _numbers(self) -> list[float]:
        return [getattr(self, name).item() for name in self._unchangeable_fields]

    def _store(self, periods: int) -> _Store:
        """Return the problem in integers, and raise `ValueError` if the final level is out of reach."""
        if ("store", periods) in self.cache:
            return self.cache["store", periods]
        capacity, power, efficiency, initial, final = self._numbers()
        if efficiency == 1 and capacity > 0:
            power = min(power, capacity)
        # The levels are in units of the power, so a small store needs larger denominators.
        simple_up_to = _SIMPLE_DENOMINATOR * (math.ceil(power / capacity) if capacity else 1)
        ratios = [Fraction(level) / Fraction(power) for level in (capacity, initial, final)]
        stored, full, start, end = (_simplified(ratio, simple_up_to) for ratio in (Fraction(efficiency), *ratios))
        if end > (start + periods * stored) * (1 + _ROUNDING):
            raise ValueError(
                f"final={final:g} cannot be reached: from initial={initial:g}, {periods} periods store at most "
                f"{periods * efficiency * power:g} more"
            )

        # Levels that are out of reach are cut off, so that a huge store needs no coarser unit.
        floor = max(start - periods, Fraction(0))
        amounts = [Fraction(1), stored, min(full, start + periods) - floor, start - floor, max(end, floor) - floor]
        common = math.lcm(*(amount.denominator for amount in amounts if amount.denominator <= simple_up_to))
        units_per_power = common * Fraction(2) ** (60 - math.ceil(common * max(amounts)).bit_length())
        in_units = [round(amount * units_per_power) for amount in amounts]
        in_units[1] = max(in_units[1], 1)
        return self.cache.setdefault(("store", periods), _Store(np.array(in_units), np.array([power, efficiency])))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={tensor.item():g}" for name, tensor in self._protected_tensors().items())


def _simplified(ratio: Fraction, largest_denominator: int) -> Fraction:
    """Return the simple fraction that a ratio is but for rounding, or else the ratio itself."""
    simple = ratio.limit_denominator(largest_denominator)
    return simple if abs(simple - ratio) <= _ROUNDING * ratio else ratio


@kernel
def _trade(first: int, stop: int, prices: np.ndarray, store: _Store, purchases: np.ndarray) -> None:
    """Write the best net purchases for the rows `first:stop` of `prices`.

    Period t's offer to keep has the number 2t, and its offer to buy 2t + 1. An offer's rate is its cost for a unit of
    level, times the efficiency.
    """
    most_sold, most_stored, capacity, initial, final = store.amounts
    power, efficiency = store.rates
    periods = prices.shape[1]
    rates = np.empty(2 * periods)  # The list holds these rates and offers from `cheapest` up to `end`.
    offers = np.empty(2 * periods, np.int64)
    untaken = np.empty(2 * periods, np.int64)
    taken = np.empty(2 * periods, np.int64)

    for i in range(first, stop):
        cheapest = 0
        end = 0
        lowest = initial  # This is the level if no open offer is taken, and `highest` that if all are.
        highest = initial
        for t in range(periods):
            for offer in range(2 * t, 2 * t + 2):
                rate = prices[i, t] if offer & 1 else efficiency * prices[i, t]
                untaken[offer] = most_stored if offer & 1 else most_sold
                taken[offer] = 0
                # At one rate, keeping comes before buying, an earlier keep comes first, and so does a later purchase.
                at = end
                while at > cheapest and (rates[at - 1] > rate or (rates[at - 1] == rate and offers[at - 1] & 1)):
                    rates[at] = rates[at - 1]
                    offers[at] = offers[at - 1]
                    at -= 1
                rates[at] = rate
                offers[at] = offer
                end += 1
            lowest -= most_sold
            highest += most_stored

            while highest > capacity:
                dearest = offers[end - 1]
                dropped = min(untaken[dearest], highest - capacity)
                untaken[dearest] -= dropped
                highest -= dropped
                end -= untaken[dearest] == 0

            least_level = final if t == periods - 1 else 0
            while lowest < least_level and cheapest < end:
                best = offers[cheapest]
                amount = min(untaken[best], least_level - lowest)
                untaken[best] -= amount
                taken[best] += amount
                lowest += amount
                cheapest += untaken[best] == 0

        # At the end, the offers that pay are taken too.
        for at in range(cheapest, end):
            if rates[at] < 0 or (rates[at] == 0 and not offers[at] & 1):
                taken[offers[at]] += untaken[offers[at]]
        for t in range(periods):
            purchases[i, t] = power * (taken[2 * t + 1] / most_stored - (most_sold - taken[2 * t]) / most_sold)
