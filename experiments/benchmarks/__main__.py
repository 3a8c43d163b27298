"""Run the benchmarks, and write their tables and the scaling plot. Nothing else should run meanwhile."""

import torch

from experiments.benchmarks import (
    crossovers,
    growth,
    large_programs,
    oracles,
    parallel,
    reweighting,
    scaling,
    semidiscrete,
    sharded,
    slow_oracles,
    speed,
    startup,
    training,
    tuning,
)
from experiments.benchmarks.harness import THREADS
from experiments.report import command_line, write_figure, write_table

BENCHMARKS = {
    "exact": speed.exact,
    "exact_release": speed.exact_release,
    "matchings": speed.matchings,
    "entropic": speed.entropic,
    "losses": training.losses,
    "overhead": training.overhead,
    "realism": training.realism,
    "release": training.release,
    "variants": speed.variants,
    "oracles": oracles.rows,
    "large_programs": large_programs.rows,
    "program_files": large_programs.reading,
    "parallel": parallel.rows,
    "steps": slow_oracles.steps,
    "shares": slow_oracles.shares,
    "semidiscrete": semidiscrete.rows,
    "scaling": scaling.rows,
    "growth": growth.rows,
    "reweight": reweighting.rows,
    "startup": startup.rows,
    "sharded": sharded.rows,
    "crossovers": crossovers.rows,
    "starts": crossovers.starts,
    "tuning": tuning.rows,
}


def main() -> None:
    """The command."""
    parser = command_line("benchmarks", __doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    options = parser.parse_args()
    torch.set_num_threads(THREADS)
    for name in options.only:
        table = list(BENCHMARKS[name]())
        write_table(options.out, name, table)
        if name == "scaling":
            write_figure(options.out, name, scaling.figure(table))


if __name__ == "__main__":
    main()
