"""Train on several meshes, and measure the order of the error and of the estimator."""

import argparse

from vpinn_lightning.cli.options import add_config_options, read_config


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument(
        "--cells",
        type=int,
        nargs="+",
        default=[8, 16, 32],
        metavar="N",
        help="cells a side (default: 8 16 32)",
    )


def run(args: argparse.Namespace) -> int:
    config = read_config(args)
    from vpinn_lightning.reporting.summary import labelled, table, where_to_look
    from vpinn_lightning.studies.convergence import convergence

    study = convergence(config, args.cells, args.out, overwrite=args.overwrite, progress=True)
    columns = ("cells", "h", "error_h1", "eta", "stop_reason")
    rows = [[row[key] for key in columns] for row in study["rows"]]
    slopes = [slope and f"{slope:.2f}" for slope in study["slopes"].values()]
    print(table(columns, [*rows, ["slope", "", *slopes, ""]]))
    print(labelled(where_to_look(study["folder"], study["run_id"])))
    return 0
