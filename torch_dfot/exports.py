"""The names that `torch_dfot` offers."""

from torch_dfot import bounds, datasets, models, oracles, plot, stats, tables
from torch_dfot.couplings.batch import CouplingBatch
from torch_dfot.couplings.coupling import Coupling
from torch_dfot.couplings.wasserstein import w2_coupling
from torch_dfot.distance import Result, solve
from torch_dfot.divergence import df_divergence
from torch_dfot.errors import ConvergenceError, TooLargeError
from torch_dfot.interpolation import df_average, mccann_geodesic
from torch_dfot.losses import DFEnergyLoss, DFLoss, SPOPlusLoss
from torch_dfot.problem.logs import Decisions
from torch_dfot.regret import spo_cost, spo_loss
from torch_dfot.reweighting import reweight
from torch_dfot.semidiscrete.loss import SemiDiscreteDFLoss
from torch_dfot.semidiscrete.solve import SemiDiscreteResult, solve_semidiscrete
from torch_dfot.summaries.barycenters import Barycenter, barycenter
from torch_dfot.summaries.clusters import SampleClusters, cluster_samples
from torch_dfot.summaries.scenarios import Menu, reduce_scenarios

__all__ = [
    "Barycenter",
    "ConvergenceError",
    "Coupling",
    "CouplingBatch",
    "DFEnergyLoss",
    "DFLoss",
    "Decisions",
    "Menu",
    "Result",
    "SPOPlusLoss",
    "SampleClusters",
    "SemiDiscreteDFLoss",
    "SemiDiscreteResult",
    "TooLargeError",
    "barycenter",
    "bounds",
    "cluster_samples",
    "datasets",
    "df_average",
    "df_divergence",
    "mccann_geodesic",
    "models",
    "oracles",
    "plot",
    "reduce_scenarios",
    "reweight",
    "solve",
    "solve_semidiscrete",
    "spo_cost",
    "spo_loss",
    "stats",
    "tables",
    "w2_coupling",
]
