"""Measure how often intervals cover, how often the drift test raises a false alarm, and its power."""

import torch

from experiments.calibration import alarms, coverage, levels, splits, ties, variety, weights, years
from experiments.report import command_line, write_table

_TABLES = {table.__name__: table for table in (coverage, variety, ties, weights, alarms, levels, splits, years)}


def main() -> None:
    """The command."""
    parser = command_line("calibration", __doc__)
    parser.add_argument("--trials", type=int, default=500, help="for each row")
    parser.add_argument("--only", nargs="+", choices=_TABLES, default=list(_TABLES), help="the tables to make")
    options = parser.parse_args()
    for name in options.only:
        torch.manual_seed(0)
        write_table(options.out, name, list(_TABLES[name](options.trials)))


if __name__ == "__main__":
    main()
