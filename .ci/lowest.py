"""These are the steps of .ci/lowest that need Python. The first argument names the step."""

import json
import sys
import tomllib
from importlib import metadata
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def print_pins() -> None:
    """Print `name==version` for the lower bound of each dependency but torch."""
    from packaging.requirements import Requirement

    project = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]
    for line in project["dependencies"] + project["optional-dependencies"]["postgres"]:
        requirement = Requirement(line)
        bounds = [limit.version for limit in requirement.specifier if limit.operator == ">="]
        if not bounds:
            sys.exit(f"{line} has no lower bound. Give it one with >= in pyproject.toml.")
        if requirement.name != "torch":
            print(f"{requirement.name}=={bounds[0]}")


def borrow_torch(site_packages: str) -> None:
    """Link this environment's torch into the folder `site_packages` of another."""
    torch = metadata.distribution("torch")
    for name in {file.parts[0] for file in torch.files} - {".."}:
        Path(site_packages, name).symlink_to(torch.locate_file(name))


def check(*folders: str) -> None:
    """Fail unless each folder has a whole, tracked result. A command would only warn."""
    from vpinn_lightning.config import load_config
    from vpinn_lightning.config.schema import Shape
    from vpinn_lightning.runs.folder import FILES, SOLVE_FILES
    from vpinn_lightning.tracking.store import Store

    client = Store.locate().connect()

    def check_run(run_id: str | None, metric: str, files: set[str]) -> None:
        assert run_id, "nothing was tracked"
        assert client.get_run(run_id).info.status == "FINISHED"
        assert client.get_metric_history(run_id, metric), f"{metric} was not tracked"
        missing = files - {artifact.path for artifact in client.list_artifacts(run_id)}
        assert not missing, f"the run lacks {missing}"

    for folder in map(Path, folders):
        if (folder / "search.json").exists():
            study = json.loads((folder / "search.json").read_text())
            files = set(FILES["search"]) - {"pareto.png", "journal.log", "trials", "shared"}
            check_run(study["run_id"], "search/best", files)
            assert study["importances"], "the search has no importances"
            trainings = study["trials"]
        else:
            trainings = [json.loads((folder / "result.json").read_text())]
            mesh = load_config(folder / "config.yaml").problem.mesh
            assert isinstance(mesh, Shape), "the stored config does not read back"
        for training in trainings:
            check_run(training["run_id"], "loss", {*SOLVE_FILES, "model"})
    print(f"Whole and tracked, by MLflow {metadata.version('mlflow')}: {', '.join(folders)}")


def probe() -> None:
    """Fail if a library that a solve can do without, or whose failure it hides, does not work."""
    import h5py  # noqa: F401
    import numpy  # noqa: F401
    import psycopg  # noqa: F401
    from threadpoolctl import threadpool_info

    pools = [pool["filepath"] for pool in threadpool_info()]
    assert any("numpy" in path for path in pools), "NumPy's threads cannot be limited"


if __name__ == "__main__":
    steps = {"pins": print_pins, "borrow-torch": borrow_torch, "check": check, "probe": probe}
    steps[sys.argv[1]](*sys.argv[2:])
