"""What it takes to solve a user's own PyEPO model: examining it, copying it, and calling it."""
