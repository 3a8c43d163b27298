"""The algorithms behind `Knapsack`. They work on NumPy arrays, and know nothing of `Oracle`."""
