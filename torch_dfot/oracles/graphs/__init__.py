"""The algorithms behind the oracles on graphs. They work on NumPy arrays, and know nothing of `Oracle`."""
