"""Programs in the files that solvers and modelling tools write."""
