"""Split a regret among the items."""

from torch import Tensor

from torch_dfot.problem.transport import Transport


def regret_by_item(transport: Transport) -> Tensor:
    """Each item's part of the value of an exact transport, (d,).

    A matched pair's regret goes to the items on which its two decisions differ, by how far each moves beside its
    greatest move. Items that never cost anything get none. The sizes of the costs play no other part, since a price
    level that all decisions pay alike would then move the shares.
    """
    problem, (source, target, mass) = transport.problem, transport.plan.entries()
    moves = problem.grouping.decisions[source].sub_(problem.target.decisions[problem.target.choice[target]])
    regrets = (moves * problem.target_points[target]).sum(1).clamp(min=0)
    parts = moves.abs_().div_(moves.amax(0)).nan_to_num_(0.0).mul_(problem.target.points.any(0))
    return (mass * regrets / parts.sum(1)).nan_to_num(0.0) @ parts
