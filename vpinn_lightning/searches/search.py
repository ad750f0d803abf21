"""A whole search: its folder, its MLflow run and its workers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from vpinn_lightning.config import Config, ConfigSource, load_config
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.files import FORMAT
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.reporting.progress import trial_counter
from vpinn_lightning.runs.folder import Folder, Out, claim, stored_identities
from vpinn_lightning.runs.identity import as_it_began, identify, identify_python
from vpinn_lightning.runs.job import start_run
from vpinn_lightning.searches.optuna_study import Ledger, open_ledger, shared_identities
from vpinn_lightning.searches.outcome import conclude, describe
from vpinn_lightning.searches.space import Space, TrialBuilder
from vpinn_lightning.searches.trials import Worker
from vpinn_lightning.searches.workers import check_workers, packed, run_workers
from vpinn_lightning.tracking.run import TrackedRun
from vpinn_lightning.tracking.secrets import redact
from vpinn_lightning.training.trainer import computing


def search(
    config: ConfigSource,
    trials: int = 20,
    out: Out = None,
    *,
    workers: int = 1,
    storage: str | None = None,
    study: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
    network: NetworkSource | TrialBuilder | None = None,
) -> dict[str, Any]:
    """Start or continue a search for the best network.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        trials: The number of trials that the study is to have in all.
        out: The result folder. By default it is a new one in out/.
        workers: The number of processes on this machine that share the trials.
        storage: The URL of a database, through which several machines share the study.
        study: The study's name in that database. By default it is the config's.
        overwrite: Whether to replace a result that the folder holds.
        progress: Whether to show a progress line on standard error.
        network: A network of your own, as `solve` takes one, or a function
            `build(trial, inputs, outputs)` that calls the Optuna trial's `suggest_*` for its knobs.

    Returns:
        The contents of search.json, and under `folder` where that is.

    Example:
        >>> import vpinn_lightning as vp
        >>> config = vp.load_config("rod", {"training.max_epochs": 2, "search.width": [4, 8]})
        >>> 4 <= vp.search(config, trials=2)["best"]["params"]["width"] <= 8
        True
    """
    config = load_config(config)
    _check(config, trials, workers, storage, overwrite)
    name, shared = config.tracking.name, storage is not None
    study = study or name
    with computing(config.training), ExitStack() as stack:
        if storage is not None:
            config = as_it_began(config, partial(shared_identities, storage, study))
        elif not overwrite:
            config = as_it_began(config, partial(stored_identities, out, "search", name))
        space = Space(config, network=network)
        identity = identify(config, space.problem, "search")
        if network is not None:
            identity["network"] = getattr(network, "__qualname__", type(network).__name__)
        identity |= identify_python(space.problem, space.sample_network())
        # Two studies must not share a folder, since both number their trials from 0.
        of_folder = identity | {"--storage or --study": study if shared else ""}
        folder = stack.enter_context(
            claim(
                out,
                "search",
                name,
                of_folder,
                resume=not overwrite,
                overwrite=overwrite,
                shared=shared,
            )
        )
        ledger = stack.enter_context(open_ledger(config, identity, folder.path, storage, study))
        if ledger.format != FORMAT:  # its new trials must compare with those that it has
            space = Space(config, ledger.format, network)
        space.keep_in(folder.path)
        run = stack.enter_context(_joined_run(space, ledger, folder))
        with trial_counter(trials, shown=progress) as counter:

            def watch() -> None:
                ended = (trial for trial in ledger.trials() if trial.state.is_finished())
                counter([describe(trial)["value"] for trial in ended])

            if workers == 1:
                Worker(space, ledger, folder.path, run.id, trials).run(watch)
            else:
                content = config.plain()
                content["tracking"]["experiment"] = config.tracking.named_experiment
                orders = {
                    "config": content,
                    "identity": identity,
                    "folder": str(folder.path),
                    "storage": storage,
                    "study": study,
                    "parent": run.id,
                    "trials": trials,
                    "network": packed(network),
                }
                run_workers(orders, workers, torch.get_num_threads(), watch)
            watch()
        if not shared:  # Machines that share a folder hold no lock, and would share the draft.
            folder.begin()
        return conclude(space, ledger.study, folder, run) | {"folder": folder.path}


def _check(config: Config, trials: int, workers: int, storage: str | None, overwrite: bool) -> None:
    """Refuse options that cannot work, before anything is written."""
    if trials < 1:
        raise InputError(f"--trials must be 1 or more, not {trials}.")
    check_workers(config, workers)
    if storage is not None and "://" not in storage:  # not echoed, as it may hold a password
        raise InputError("--storage must be a URL, such as postgresql://user@host/database.")
    if storage is not None and overwrite:
        raise InputError("--overwrite never deletes a shared study. Give a new --study and --out.")


@contextmanager
def _joined_run(space: Space, ledger: Ledger, folder: Folder) -> Iterator[TrackedRun]:
    """Open the MLflow run that the study remembers, which every machine and every rerun shares."""
    config, sizes = space.config, space.scoring.numbers()
    with ExitStack() as stack:
        with ledger.lock():
            folder.run_id = ledger.study.user_attrs.get("run_id")
            name = f"{config.tracking.name} search"
            run = stack.enter_context(start_run(config, folder, "search", name=name))
            if run.id is not None:
                ledger.study.set_user_attr("run_id", run.id)
        run.log_params({key: config.plain()[key] for key in ("problem", "search")})
        scoring = {key: sizes[key] for key in ("cells", "test_degree", "quadrature")}
        run.log_params({"scoring": scoring})
        run.set_tags({"vpinn.storage": redact(ledger.url or "journal")})
        yield run
