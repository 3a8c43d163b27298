"""A user's PyEPO model is examined, then copied, and then solved by a stand-in that has checked the copy."""
