"""The way from a user's arguments to a reduced transport problem, and from its solution back to regrets.

`inputs.py` checks the arguments, and `deciding.py` asks the oracle for their decisions. A `Side` holds both as tensors,
and a `Measure` as arrays. `reduction.py` groups a measure's points by decision, and `transport.py` solves the result.
"""
