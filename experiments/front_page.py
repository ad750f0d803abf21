"""The README's picture: its example's solution, and what is known of the error at each epoch."""

import re
import tempfile
from pathlib import Path

import numpy as np
import yaml
from lightning.pytorch import Callback

import vpinn_lightning as vp
from experiments.common import IMAGES
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.reporting.canvas import add_legend, draw_nodal, panels
from vpinn_lightning.reporting.display import Lattice

README = Path(__file__).parents[1] / "README.md"


class Certifying(Callback):
    """Keeps the root of the loss, eta and the two bounds after every epoch."""

    def __init__(self, config: vp.Config) -> None:
        self.config, self.rows = config, []

    def on_train_epoch_end(self, trainer: object, module: vp.VPINN) -> None:
        bounds, metrics = vp.certify(self.config, module.solution()), module.metrics
        self.rows.append([metrics["loss"] ** 0.5, metrics["eta/total"], bounds.lower, bounds.upper])


if __name__ == "__main__":
    example = yaml.safe_load(re.search(r"```yaml\n(.*?)```", README.read_text(), re.DOTALL)[1])
    settings = {"outputs": None, "training.max_epochs": 15, "training.steps_per_epoch": 2}
    certifying = Certifying(config := vp.load_config(example, settings))
    with tempfile.TemporaryDirectory() as folder:
        solution = vp.solve(config, folder, callbacks=[certifying])
    lattice = Lattice.on(solution.mesh, solution.constraints.heads, 4)
    mesh, (loss, eta, lower, upper) = (
        Mesh(lattice.points[:, 0], lattice.cells),
        np.transpose(certifying.rows),
    )
    steps = 2 * np.arange(1, len(eta) + 1)
    with panels(IMAGES / "front_page.png", 2, "") as (left, right):
        draw_nodal(left, mesh, solution(mesh.points), "The trained network")
        right.semilogy(steps, eta, "k.-", label="estimator, logged at each epoch")
        right.fill_between(steps, lower, upper, color="tab:red", label="guaranteed bounds", lw=2)
        right.semilogy(steps, loss, ":", color="grey", label="root of the loss")
        right.set(xlabel="Gauss-Newton step", title="Its error, without the exact solution")
        add_legend(right)
