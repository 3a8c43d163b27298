"""The gradients of a distance: exact ones in the targets and the weights, and surrogates in the source points.

`dual.py` joins a value to torch's graph. `folds.py` and `moves.py` give the debiased gradient and realism, in torch.
`surrogates.py` chooses among the plain surrogates, each of which has a file of its own. They start from the
`ScaledProblem` of `scaled_problem.py`, on the host. `energy.py` gives the surrogate of `DFEnergyLoss`.
"""
