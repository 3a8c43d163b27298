"""Write every table of the paper as CSV and Markdown, and every numerical figure as PNG."""

import sys

from experiments.paper import dimension, geometry, newsvendor, parkinsons
from experiments.report import command_line, write_figure, write_table
from torch_dfot.datasets import load_parkinsons


def main() -> None:
    """The command."""
    parser = command_line("paper", __doc__)
    parser.add_argument("--data", help="the Parkinson's file (default: $DFOT_DATA_DIR, or else a download)")
    parser.add_argument("--trials", type=int, default=2000, help="subsamples; the dimension study runs 1 in 50")
    options = parser.parse_args()
    try:
        study = parkinsons.Study(load_parkinsons(options.data))
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    tables = {
        "newsvendor": newsvendor.table(),
        "parkinsons_distances": study.distances(),
        "parkinsons_tracked_regret": study.tracked_regret(),
        "parkinsons_eps_sweep": study.eps_sweep(),
        "parkinsons_sample_size": study.sample_size(options.trials),
        "dimension": dimension.table(max(1, options.trials // 50)),
    }
    figures = {
        "cones": geometry.cones(),
        "gaussian_interpolation": geometry.gaussian_interpolation(),
        "newsvendor": newsvendor.figure(),
        "parkinsons_densities": study.densities(),
        "parkinsons_interpolations": study.interpolations(),
        "parkinsons_entropic_interpolations": study.entropic_interpolations(),
        "parkinsons_regularisation": study.regularisation(),
        "parkinsons_flows": study.flows(),
        "parkinsons_sample_size": parkinsons.sample_size_figure(tables["parkinsons_sample_size"]),
        "dimension": dimension.figure(tables["dimension"]),
    }
    for name, table in tables.items():
        write_table(options.out, name, table, ".4f")
    for name, figure in figures.items():
        write_figure(options.out, name, figure)
    print(f"Wrote {len(tables)} tables and {len(figures)} figures to {options.out}")


if __name__ == "__main__":
    main()
