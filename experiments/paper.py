"""The paper's two result figures: error and eta against h, and the terms during one training."""

import shutil

import vpinn_lightning as vp
from experiments.common import IMAGES, OUT, print_table
from vpinn_lightning.runs.convergence import observed_order

CELLS = (8, 12, 16, 24, 32, 48, 64)


def main() -> None:
    study = vp.convergence("paper", CELLS, OUT / "paper", overwrite=True)
    rows = study["rows"]
    columns = ("cells", "h", "error_h1", "eta")
    print_table(columns, ([row[key] for key in columns] for row in rows))
    for first in (0, 2):
        slopes = {key: round(observed_order(rows[first:], key), 2) for key in columns[2:]}
        print(f"slopes from {CELLS[first]} cells on: {slopes}")
    shutil.copy(OUT / "paper/convergence.png", IMAGES / "paper_convergence.png")

    steps = {"training.steps_per_epoch": 1, "training.patience": 15, "problem.mesh.cells": 16}
    vp.solve(vp.load_config("paper", steps), OUT / "paper_training", overwrite=True)
    shutil.copy(OUT / "paper_training/training.png", IMAGES / "paper_training.png")


if __name__ == "__main__":
    main()
