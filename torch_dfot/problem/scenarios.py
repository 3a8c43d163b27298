"""The checks and the energy score for forecasts that give several scenarios for each case, which has one outcome."""

import torch
from torch import Tensor

from torch_dfot.oracles.base import Oracle
from torch_dfot.problem.inputs import check_observed, column_order
from torch_dfot.problem.logs import CostsOrLog, Decisions, array_of
from torch_dfot.runtime.checks import FLATTEN_IMAGES, ArrayLike, as_finite, check_same_space
from torch_dfot.runtime.frames import ColumnOrder
from torch_dfot.runtime.markers import warn_of_small_markers, without_markers

# The distances among scenarios are computed in blocks of this many, which bounds a score's work space at a few MB.
_BLOCK_ENTRIES = 1 << 19


def checked_scenarios(
    oracle: Oracle,
    scenarios: ArrayLike,
    outcomes: CostsOrLog,
    order: ColumnOrder | None = None,
    may_be_log: bool = False,
) -> tuple[Tensor, Tensor]:
    """Check scenarios (B, m, d) and outcomes (B, d), and return their tensors. `may_be_log` allows logged outcomes."""
    order = order or column_order(oracle)
    drawn = as_finite(scenarios, "scenarios")
    observed = as_finite(array_of(outcomes) if may_be_log else outcomes, "outcomes")
    drawn = order.arranged(drawn, scenarios, "scenarios")
    observed = order.arranged(observed, array_of(outcomes), "outcomes")

    advice = _advice_on_shapes(tuple(drawn.shape), tuple(observed.shape))
    if advice is not None:
        raise ValueError(
            "scenarios must have shape (B, m, d) with m at least 2, and outcomes (B, d), got "
            f"{tuple(drawn.shape)} and {tuple(observed.shape)}. {advice}"
        )
    oracle.check_dim(drawn, "scenarios")
    check_same_space(drawn, observed, "scenarios and outcomes")
    if not isinstance(outcomes, Decisions):
        check_observed(oracle, observed, "outcomes")
    return drawn, observed


def _advice_on_shapes(scenarios: tuple[int, ...], outcomes: tuple[int, ...]) -> str | None:
    """Return advice on the likely mistake in the shapes of scenarios and outcomes, or None if there is none."""
    is_one_each = len(outcomes) == 2 and scenarios in (outcomes, (outcomes[0], 1, outcomes[1]))
    if is_one_each:
        return (
            "One scenario a case shows no spread. Draw several, each with its own noise; or to train a point forecast, "
            "use SPOPlusLoss"
        )
    if len(scenarios) > 3:
        return f"Merge any dimensions before B with flatten; {FLATTEN_IMAGES}"
    if len(scenarios) == 2 and len(outcomes) == 1:
        return "For a single case, pass scenarios[None] and outcomes[None]"
    if len(scenarios) != 3 or len(outcomes) != 2:
        return "Give each of the B cases its m scenarios and its one outcome"

    cases, d = outcomes
    if scenarios[0] != cases:
        if scenarios[1] == cases:
            return "The cases come first: pass scenarios.transpose(0, 1)"
        return "Their numbers of cases differ"
    if scenarios[2] != d:
        if scenarios[1] == d:
            return "The costs come last: pass scenarios.transpose(1, 2)"
        return "Their numbers of costs differ"
    if 0 in scenarios:
        return "They must not be empty"
    return None


def cost_scores(scenarios: Tensor, outcomes: Tensor) -> Tensor:
    """Return the `energy_scores` of cost vectors. A case's score leaves out the choices that its outcome forbids."""
    warn_of_small_markers(outcomes)
    scenarios, outcomes = without_markers(scenarios, outcomes[:, None])
    return energy_scores(scenarios, outcomes[:, 0])


def energy_scores(draws: Tensor, outcomes: Tensor) -> Tensor:
    """Return each case's unbiased energy score `E‖a − b‖ − ½E‖a − a′‖`, for draws a (B, m, d) and outcomes b (B, d).

    The result (B,) is in float64, and is differentiable. Where two vectors coincide, their distance has the gradient 0.
    """
    cases, count, _ = draws.shape
    errors = draws.double() - outcomes.double()[:, None]
    # Each case is measured in units of its largest error, so that no square overflows.
    unit = errors.detach().abs().amax((1, 2))
    unit = unit.where(unit > 0, 1.0)
    errors = errors / unit[:, None, None]

    draws_per_block = max(1, _BLOCK_ENTRIES // (cases * count))
    total_among_draws = sum(distances(block, errors).sum((1, 2)) for block in errors.split(draws_per_block, 1))
    mean_to_outcome = errors.norm(dim=2).mean(1)
    half_mean_among_draws = total_among_draws / (2 * count * (count - 1))
    return unit * (mean_to_outcome - half_mean_among_draws)


def distances(first: Tensor, second: Tensor) -> Tensor:
    """Return the Euclidean distances (B, n, m) between the rows of `first` (B, n, d) and of `second` (B, m, d)."""
    # The quicker way, by a matrix product, would leave equal vectors at a distance above 0.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
