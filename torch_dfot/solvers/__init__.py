"""Transport solvers. They minimise, and see only masses and a cost table, never an oracle."""
