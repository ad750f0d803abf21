"""Find the best network for a problem with Optuna, by the estimator."""

import argparse

from vpinn_lightning.cli.options import add_config_options, read_config
from vpinn_lightning.errors import VpinnError, printable

SHOWN = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument("--trials", type=int, default=20, metavar="N", help="in all (default: 20)")
    parser.add_argument(
        "--workers", type=int, default=1, metavar="W", help="processes on this machine"
    )
    parser.add_argument(
        "--storage", metavar="URL", help="a database that machines share: postgresql://..."
    )
    parser.add_argument(
        "--study", metavar="NAME", help="in that database (default: the config's name)"
    )


def run(args: argparse.Namespace) -> int:
    config = read_config(args)
    from vpinn_lightning.reporting.summary import labelled, table, where_to_look
    from vpinn_lightning.studies.search.study import search

    options = {name: getattr(args, name) for name in ("workers", "storage", "study", "overwrite")}
    study = search(config, args.trials, args.out, progress=True, **options)
    trials = study["trials"]
    if study["best"] is None:
        raise VpinnError(f"No trial finished. The last failed with: {trials[-1]['failure']}")
    ranked = study["pareto"] or sorted(
        (it for it in trials if it["value"] is not None), key=lambda it: it["value"]
    )
    names = list(study["best"]["params"])
    rows = [
        [
            it["number"],
            it["state"],
            *map(it["params"].get, names),
            it["value"],
            it["error_h1"],
            f"{it['train_seconds']:.1f}",
        ]
        for it in ranked[:SHOWN]
    ]
    print(table(["trial", "state", *names, study["objective"], "true H1", "seconds"], rows))
    states = [trial["state"].lower() for trial in trials]
    lines = [
        ("trials", ", ".join(f"{states.count(state)} {state}" for state in sorted(set(states))))
    ]
    lines.append(
        (
            "best",
            f"trial {study['best']['number']}: vpinn solve {printable(study['folder'] / 'best.yaml')}",
        )
    )
    print(labelled(lines + where_to_look(study["folder"], study["run_id"])))
    return 0
