"""Convex sets that are no polytopes, such as that of a portfolio with a limit on its risk."""
