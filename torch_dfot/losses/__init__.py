"""The training losses: the decision-focused distance, the energy score and SPO+."""

from torch_dfot.losses.df_loss import DFLoss
from torch_dfot.losses.energy import DFEnergyLoss
from torch_dfot.losses.spo_plus import SPOPlusLoss

__all__ = ["DFEnergyLoss", "DFLoss", "SPOPlusLoss"]
