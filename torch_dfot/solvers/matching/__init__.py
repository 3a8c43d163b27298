"""Solve batches of small, square tables, such as those of a training step's folds. `dispatch.py` is the entry point.

With equal masses they are assignment problems, which `cpu.py` and `cuda.py` solve by shortest augmenting paths. The
targets are added one at a time. Dijkstra's algorithm finds the cheapest way to give the new target a source, by passing
other targets on, and the sources' potentials then move by the distances.

See Jonker and Volgenant (1987), A shortest augmenting path algorithm for dense and sparse linear assignment problems.
"""
