"""Studies and benchmarks. Each runs from the checkout as `python -m experiments.<name>`."""
