"""Gradients: exact ones in the targets and the weights, and surrogates in the sources."""
