"""Couplings between the points of x and y, and what can be read from them."""
