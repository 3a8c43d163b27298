"""Linear and mixed-integer programs: HiGHS proposes each decision, and it is checked in the user's own units."""
