"""Decision-focused optimal transport: distances between laws of cost vectors, by the regret they cause."""

from torch_dfot import oracles
from torch_dfot.couplings.coupling import Coupling
from torch_dfot.couplings.divergence import df_divergence
from torch_dfot.couplings.wasserstein import w2_coupling
from torch_dfot.distance import Result, solve
from torch_dfot.errors import ConvergenceError, TooLargeError
from torch_dfot.interpolation import df_average, mccann_geodesic
from torch_dfot.regret import spo_cost, spo_loss
