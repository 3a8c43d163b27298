"""The parser of the command line, with its help texts."""

import argparse
import contextlib
import itertools
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

TRAINING_COMMANDS = {
    "fit": "train a model from a YAML config",
    "validate": "score a checkpoint on its validation data",
    "test": "score a checkpoint on its test data",
}
# `--fail-on-drift` exits with this status. An error exits with 1, and a wrong command line with 2.
DRIFT_STATUS = 3

_ABOUT = """\
Decision-focused optimal transport: judge a change in costs by the regret that
it causes in the decisions made from them."""
NOT_FOR_RISK = """\
A menu's scenarios are typical ones, and lack the bad days. To judge or to limit
a risk, use the whole table, or a sample from torch-dfot reweight --draw."""

# A command's help has four paragraphs: its line in the list of commands, its usage, its description and its examples.
_COMPARE_HELP = """\
tell whether two tables of costs lead to different decisions

%(prog)s OLD NEW --oracle SPEC [options]
       %(prog)s FILE... --split-at DATE --oracle SPEC [options]

Say whether the change from OLD to NEW costs matters for decisions, by how much
beyond sampling noise, and for which items. Each file is a CSV, TSV, Excel,
Parquet or NumPy table, with a cost vector in each row or with a row for each
time and item. It may be zipped, and a quoted pattern such as "2024-*.csv" reads
several files as one table. With --split-at, one table gives both sides.

examples:
  torch-dfot compare 2023.csv 2024.csv --oracle "TopK(6)" --block 7
  torch-dfot compare old.xlsx new.xlsx --oracle plan.lp --report drift.html
  torch-dfot compare old.csv new.csv --oracle "TopK(3, sense='min')" \\
      --value price --missing drop-rows --json
  torch-dfot compare prices.csv --split-at 2024-01-01 --oracle "TopK(6)" \\
      --value price --where hub=North --repair-dst"""

_REDUCE_HELP = f"""\
find the k scenarios whose decisions serve a table of costs best

%(prog)s TABLE --oracle SPEC -k K [options]

Reduce a table of costs to K weighted scenarios. Their decisions are a menu: the
K plans to keep ready, if each row may take the best of them once it is known.
{NOT_FOR_RISK}

examples:
  torch-dfot reduce 2023.csv --oracle "TopK(6)" -k 4 --scenarios four.csv
  torch-dfot reduce 2023.csv --oracle plan.lp -k 8 --held-out 2024.csv \\
      --plot regret.png"""

_REWEIGHT_HELP = """\
weigh any generator's scenarios, so that they decide as history does

%(prog)s SCENARIOS HISTORY --oracle SPEC --out FILE [options]

Give any generator's SCENARIOS weights, under which their decisions, costs and
optimal objectives are like those of the HISTORY. Print the scores before and
after, on a quarter of the history that is held out of a second fit.

examples:
  torch-dfot reweight vendor.csv 2024.csv --oracle "TopK(6)" --out weighted.csv
  torch-dfot reweight vendor.csv hourly.csv --oracle "Storage(2, 0.5)" \\
      --value price --out sample.csv --draw 500"""

_SAMPLE_HELP = """\
draw scenarios from a checkpoint (needs Lightning)

%(prog)s CHECKPOINT -n N --out FILE [--data TABLE] [options]

Draw scenarios from a checkpoint of torch-dfot fit, with the columns and in the
unit of the table that it was fitted to. A model with inputs draws for each row
of --data whose costs are still blank. If lags are its only inputs, the step
after the file's end is such a row. That file is read as the model's table was.

examples:
  torch-dfot sample best.ckpt -n 1000 --out scenarios.csv
  torch-dfot sample best.ckpt -n 200 --out tomorrow.xlsx --data prices.csv"""

# This matches the cost that `--fail-on-drift` takes, such as 2.5 or 1%.
_COST = re.compile(r"(?P<amount>[-+]?[\d.]+(?:e[-+]?\d+)?)(?P<percent_sign>%?)")


class LeastCost(NamedTuple):
    """The least cost at which a change matters: in the objective's units, or in percent of the mean best objective."""

    amount: float
    is_percentage: bool


class _Once(argparse.Action):
    """Stores an option's value, where argparse would let a second replace it. Lists add up, and all else is refused."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, option: Any = None) -> None:
        given = vars(namespace).setdefault("given_options", set())
        if self.nargs == "+":
            values = [*(getattr(namespace, self.dest) or ()), *values]
        elif self.dest in given:
            parser.error(f"{option} may be given only once")
        given.add(self.dest)
        setattr(namespace, self.dest, values)


class _OnceYesOrNo(argparse.BooleanOptionalAction, _Once):
    """Stores whether `--header` or `--no-header` was given, and refuses both."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, option: Any = None) -> None:
        _Once.__call__(self, parser, namespace, not option.startswith("--no-"), option)


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Parse the command line of a command for tables. For `compare`, the result's `files` lists the tables' paths."""
    main_parser = parser()
    arguments, leftover = main_parser.parse_known_args(_with_bare_flag_closed(words))

    if arguments.command == "compare":
        arguments.files = [name for name in (arguments.old, arguments.new) if name is not None]
        if arguments.split_at is not None:
            # The one table may then come in any number of files, of which argparse has taken only the first two.
            arguments.files += [word for word in leftover if not word.startswith("-")]
            leftover = [word for word in leftover if word.startswith("-")]
        elif arguments.new is None:
            main_parser.error("compare needs two tables, OLD and NEW, or one and --split-at")

    if leftover:
        main_parser.error(f"unrecognized arguments: {' '.join(leftover)}")
    return arguments


def _with_bare_flag_closed(words: Sequence[str]) -> list[str]:
    """Append "=" to a `--fail-on-drift` that no cost follows, so that it does not take a table's name for its cost."""
    closed = list(words)
    for position, (word, following) in enumerate(itertools.pairwise(words)):
        is_the_flag = len(word) > 2 and "--fail-on-drift".startswith(word)  # argparse accepts abbreviations too.
        cost_follows = _COST.fullmatch(following) is not None and not os.path.exists(following)
        if is_the_flag and not cost_follows:
            closed[position] = f"{word}="
    return closed


def _least_cost(text: str) -> LeastCost:
    if not text:
        return LeastCost(-math.inf, is_percentage=False)  # Any drift fails, even one whose excess is negative.
    if match := _COST.fullmatch(text):
        with contextlib.suppress(ValueError):  # The pattern also lets through text such as "1.2.3".
            amount = float(match["amount"])
            if amount >= 0:
                return LeastCost(amount, is_percentage=match["percent_sign"] == "%")
    raise argparse.ArgumentTypeError(f"must be a cost of at least 0, such as 2.5 or 1%, got {text!r}")


def parser() -> argparse.ArgumentParser:
    """Build the parser of all subcommands. Those that train are only listed here, since Lightning parses them."""
    as_written = argparse.RawDescriptionHelpFormatter
    main_parser = argparse.ArgumentParser(
        "torch-dfot", description=_ABOUT, epilog="See also: torch-dfot COMMAND --help", formatter_class=as_written
    )
    commands = main_parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)

    def add_command(name: str, help_text: str, *add_own_options: Callable[[argparse.ArgumentParser], None]) -> None:
        purpose, usage, about, examples = help_text.split("\n\n")
        command = commands.add_parser(
            name, help=purpose, usage=usage, description=about, epilog=examples, formatter_class=as_written
        )
        command.register("action", None, _Once)
        for add_options in (*add_own_options, _add_reading_options):
            add_options(command)

    add_command("compare", _COMPARE_HELP, _add_oracle_options, _add_compare_options)
    add_command("reweight", _REWEIGHT_HELP, _add_oracle_options, _add_reweight_options)
    add_command("reduce", _REDUCE_HELP, _add_oracle_options, _add_reduce_options)
    for name, purpose in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=f"{purpose} (needs Lightning)")
    add_command("sample", _SAMPLE_HELP, _add_sample_options)
    return main_parser


def _add_oracle_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--oracle",
        required=True,
        metavar="SPEC",
        help="the decision problem: a call such as 'TopK(6)', which takes the six largest, or "
        "'Knapsack([3, 4, 2], 6)'; an MPS or LP file; or a YAML file",
    )
    add("--seed", type=int, metavar="N", help="for other random draws than the usual ones")
    add("--by-position", action="store_true", help="match columns whose names differ by their order")
    add("--force", action="store_true", help="replace a file that exists")
    add("--json", action="store_true", help="print every figure as JSON")


def _add_compare_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("old", metavar="OLD", help="the costs that decisions were made for")
    new = add("new", metavar="NEW", help="the costs that they face now")
    new.required = False  # With the usual `nargs="?"`, argparse would not find NEW after an option.
    add("--split-at", metavar="DATE", help="compare the rows before a date, such as 2024-01-01, with the rest")
    add("--since", metavar="DATE", help="use only the rows from this date on")
    add("--before", metavar="DATE", help="use only the rows before this date")
    add("--block", type=int, metavar="N", help="for rows in time order, how many stay together, such as 7 for days")
    add("--alpha", type=float, default=0.05, help="the chance of a false alarm (default: %(default)s)")
    add("--permutations", type=int, default=999, metavar="N", help="for the p-value (default: %(default)s)")
    add("--report", metavar="FILE.html", help="also write a self-contained page")
    add(
        "--fail-on-drift",
        nargs="?",
        type=_least_cost,
        const="",
        default=False,
        metavar="COST",
        help=f"exit with status {DRIFT_STATUS} if decisions have changed; with a COST such as 2.5 or 1%%, only if the "
        "change costs at least that much a row",
    )


def _add_reweight_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("scenarios", metavar="SCENARIOS", help="a CSV, TSV, Excel, Parquet or NumPy file of generated costs")
    add("history", metavar="HISTORY", help="such a file of observed costs")
    add("--out", required=True, metavar="FILE.csv", help="where to write the scenarios, with their weights")
    add("--draw", type=int, metavar="N", help="write N equally weighted draws from them instead")
    add("--realism", type=float, metavar="R", help="from 0, for decisions alone, to 1, for costs alone (default: 0.5)")
    add("--weights", metavar="NAME", help="the column that holds the weights of the observed rows")
    add("--held-out", metavar="TABLE", help="other observed costs to score on, such as later ones")


def _add_reduce_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("table", metavar="TABLE", help="a CSV, TSV, Excel, Parquet or NumPy file of costs")
    add("-k", "--k", type=int, required=True, help="how many scenarios to keep")
    add("--observed", action="store_true", help="choose among the table's own rows")
    add("--weights", metavar="NAME", help="the column that holds the rows' weights")
    add("--restarts", type=int, default=10, metavar="N", help="how many starts to try (default: %(default)s)")
    add("--held-out", metavar="TABLE", help="other costs, on which to score the menu")
    add("--scenarios", metavar="FILE.csv", help="write the scenarios, with their weights")
    add("--decisions", metavar="FILE.csv", help="write their decisions, with the same weights")
    add("--plot", metavar="FILE.png", help="draw the regret against k, up to twice K (needs matplotlib)")


def _add_sample_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("checkpoint", metavar="CHECKPOINT", help="the file that torch-dfot fit names at its end")
    add("-n", type=int, required=True, help="how many scenarios to draw; with --data, for each blank row")
    add("--out", required=True, metavar="FILE", help="where to write them: a .csv, .xlsx or .parquet file")
    add("--data", metavar="TABLE", help="for a model with inputs, the file that holds them")
    add("--seed", type=int, default=0, metavar="N", help="for other draws (default: %(default)s)")
    add("--force", action="store_true", help="replace a file that exists")
    add("--trust-code", action="store_true", help="import a network of your own, which runs its code")


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the tables", "What is not given is worked out from each file.")
    add = group.add_argument
    add("--columns", nargs="+", metavar="NAME", help="the items to read, in the oracle's order")
    add("--ignore", nargs="+", default=(), metavar="NAME", help="columns to leave out")
    add("--value", metavar="NAME", help="in a table with a row for each time and item, the column of costs")
    add("--time", metavar="NAME", help="in such a table, the column of times")
    add("--item", metavar="NAME", help="in such a table, the column of items")
    add("--missing", choices=("error", "drop-rows", "drop-columns"), default="error", help="what to do about gaps")
    add("--na-values", nargs="+", default=(), metavar="TEXT", help="more markers for a gap, or none")
    add("--where", action="append", metavar="NAME=VALUE", help="keep only such rows, as in hub=North; it may repeat")
    add("--sheet", action="append", metavar="NAME", help="of a workbook or a zip, or '*'; twice for two tables")
    add("--section", action="append", metavar="N", help="which of several stacked tables; twice for two tables")
    add("--header", action=_OnceYesOrNo, help="whether names stand above the numbers")
    add("--separator", metavar="CHAR", help="between fields; \\t for a tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1250")

    add = command.add_argument_group("reading their times").add_argument
    add("--dayfirst", action=_OnceYesOrNo, help="whether 01/02/2024 is in February")
    add("--timezone", metavar="ZONE", help="whose days and hours to use, such as Europe/Berlin or UTC")
    add("--stamps", action="append", choices=("start", "end"), help="of their intervals; twice for two tables")
    add("--resample", metavar="STEP", help="average over intervals of this length, such as 1h")
    add("--repair-dst", action="store_true", help="give 24 hours to the days on which the clocks change")
