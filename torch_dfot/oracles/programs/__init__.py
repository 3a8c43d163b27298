"""Linear and mixed-integer programs. HiGHS's tolerances are absolute, so its answers are only proposals.

1. Recall (`known_vertices.py`, `bases.py`): if pivots show a known vertex to be the only optimum, only step 5 is left.
2. Balance (`scaling.py`, `tightening.py`): find units in which the numbers are near 1, and cut big Ms down.
3. Propose (`highs.py`): solve from one fixed basis, which in a large program is that of its objective.
4. Round (`rounding.py`, `elimination.py`): compute the vertex again from its tight constraints alone.
5. Prove (`evidence.py`): check the rows, bounds and duals in the user's units.
6. Retry (`linear.py`): try other methods and units, and look for a ray before saying "unbounded".
7. Diagnose (`feasibility.py`): measure how far the program is from feasible before saying "infeasible".

With integers, `integer.py` prices HiGHS's choice by such a linear solve, and branches where its claim is false.
"""
