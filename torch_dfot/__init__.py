"""Decision-focused optimal transport for PyTorch."""
