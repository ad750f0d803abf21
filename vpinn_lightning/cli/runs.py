"""Compare the tracked runs in a table."""

import argparse
import shutil
import sys

from vpinn_lightning.errors import InputError
from vpinn_lightning.signals import interruptible


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn runs` to `parser`."""
    parser.add_argument(
        "--sort", metavar="KEY", help="a column, parameter or metric (default: newest first)"
    )
    parser.add_argument("--descending", action="store_true", help="with --sort, largest first")
    parser.add_argument(
        "--filter",
        metavar="CONDITION",
        action="extend",
        nargs="+",
        default=[],
        help="such as 'width>=16', 'eta<1e-3' or 'name~plate'; all must hold",
    )
    parser.add_argument("--experiment", metavar="NAME", help="only this experiment's runs")
    parser.add_argument("--parent", metavar="RUN", help="only the runs under this id, or its start")
    parser.add_argument("--limit", metavar="N", type=int, help="only the first N")
    parser.add_argument("--csv", action="store_true", help="print every column, as CSV")


def run(args: argparse.Namespace) -> int:
    """Print the runs that `args` selects, as a table or as CSV, and return 0."""
    from vpinn_lightning.reporting.runs import runs_csv, runs_table
    from vpinn_lightning.tracking.query import RunFilter, children, column, sort_rows
    from vpinn_lightning.tracking.run_rows import list_runs
    from vpinn_lightning.tracking.store import Store

    if args.limit is not None and args.limit < 1:
        raise InputError(f"--limit must be 1 or more, not {args.limit}.")
    if args.descending and not args.sort:
        raise InputError("--descending needs --sort KEY. Without it, the newest run is first.")
    conditions = [RunFilter.parse(text) for text in args.filter]
    store = Store.locate()
    with interruptible():  # a migration has a copy to remove
        all_rows = [] if store.is_missing else list_runs(store, args.experiment)
    rows, named_columns = all_rows, []
    if all_rows:
        if args.parent is not None:
            rows = children(all_rows, args.parent)
        for condition in conditions:
            named_columns.append(key := column(condition.key, all_rows))
            rows = [row for row in rows if condition.holds(row.get(key))]
        if args.sort:
            named_columns.append(key := column(args.sort, all_rows))
            rows = sort_rows(rows, key, descending=args.descending)
        rows = rows[: args.limit]

    if args.csv:
        print(runs_csv(rows), end="")
    elif rows:
        print(
            runs_table(rows, width=shutil.get_terminal_size().columns, keep=named_columns), end=""
        )
    if not rows:
        advice = "None matches" if all_rows else "`vpinn solve tanh` makes one"
        message = f"No runs to show in {store.where}. {advice}."
        print(message, file=sys.stderr if args.csv else sys.stdout)
    return 0
