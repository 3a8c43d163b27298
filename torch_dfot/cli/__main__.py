"""`python -m torch_dfot.cli` is the `torch-dfot` command."""

from torch_dfot.cli import main

if __name__ == "__main__":
    main()
