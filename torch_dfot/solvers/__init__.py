"""Transport solvers. They always minimise, and see only masses and a cost table, never an oracle.

`dispatch.py` is the entry point. There are K *sources*, which are the distinct decisions of x. They are indexed by k,
and have the masses `a` and the dual potentials `f`. There are m *targets*, which are the points of y. They are indexed
by j, and have the masses `b` and the dual potentials `g`. The cost table is `C[j, k]`, and a batch holds B problems.

- A *mass* is the probability of a source or a target, whereas a *weight* is that of a user's point.
- An *arc* is a pair of a source and a target that the plan may use.
- Its *reduced cost* is `C[j, k] − f[k] − g[j]`: never negative at the exact optimum, and zero on the plan.
- The *band* holds the targets so near a boundary between two sources that their source is still in doubt.
- The *Gibbs matrix* is `exp(−C/ε)`, up to the potentials.
- The *cost scale* is the typical difference between a target's costs, beside which ε is large or small.
"""
