"""The pictures of a system: each of its unknowns, and an elastic body as it is deformed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import printable
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.fem.systems.spaces import jets_at
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.checks import CHECKS
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.reporting.canvas import dispensable, draw_edges, draw_nodal, panels
from vpinn_lightning.reporting.display import Lattice
from vpinn_lightning.reporting.plots import scale_beside_poles

SHOWN_DEFORMATION = 0.1
"""A displacement is magnified until it is about this fraction of the body."""

MOST_COLUMNS = 3
"""A picture has at most this many panels in a row."""


@dataclass(frozen=True)
class SystemDisplay:
    """A subdivided mesh with a system's unknowns and their derived quantities at its points."""

    points: Array
    cells: Indices
    parents: Indices
    unknowns: dict[str, Array]
    quantities: dict[str, Array]
    """What the law derives from them, such as the stresses."""

    others: dict[str, Array]
    """The gradients, the fluxes and any exact solution, which only solution.vtu has."""

    displacement: Array | None

    def point_data(self) -> dict[str, Array]:
        """Return its arrays by their names in solution.vtu."""
        moved = {} if self.displacement is None else {"displacement": self.displacement}
        return moved | self.unknowns | self.quantities | self.others


def display_system(system: System, function: Field, degree: int) -> SystemDisplay:
    """Sample a system's field on the `Lattice` for a test degree."""
    return display_on(
        Lattice.of(system, degree), SystemForm(system, CHECKS.balance_precision), function
    )


def display_on(lattice: Lattice, form: SystemForm, function: Field) -> SystemDisplay:
    """Sample it on a lattice, at the instant of a form if that has one."""
    system, (points, owners) = form.system, form.at(lattice.points, lattice.owners)
    runs = chunks(np.arange(len(points)), 1)
    jets = np.concatenate([jets_at(function, points[rows], owners[rows]) for rows in runs])
    law, names = system.cell_law(points, owners), system.names.unknowns
    # A symmetric tensor has each shear under two names.
    keys = [key for key in system.materials[0].quantities if key[-2:] not in ("yx", "zy", "zx")]
    derived = law.sample(
        [[each.quantities[key] for key in keys] for each in system.materials], jets
    )
    slopes, fluxes = jets[:, 0, :, 1 : 1 + system.mesh.dim], law.density(jets)[:, 0, :, 1:]
    others: dict[str, Array] = {}
    for number, name in enumerate(names):
        others |= {f"{name}_gradient": slopes[:, number], f"{name}_flux": fluxes[:, number]}
    if system.has_exact:
        means = form.means([system.exact_jets(block.points, block.cells) for block in form.blocks])
        exact = (
            system.exact_jets(points, owners)[:, 0, :, 0] - means * SystemNorms.of(system).floats
        )
        for name, column, own in zip(names, exact.T, jets[:, 0, :, 0].T, strict=True):
            others |= {f"{name}_exact": column, f"{name}_error": column - own}
    return SystemDisplay(
        lattice.points[:, 0],
        lattice.cells,
        lattice.parents,
        dict(zip(names, jets[:, 0, :, 0].T, strict=True)),
        dict(zip(keys, derived[:, 0].T, strict=True)),
        others,
        jets[:, 0, : system.displacements, 0] if system.displacements else None,
    )


@dispensable
def plot_system(path: Path, title: str, shown: SystemDisplay) -> None:
    """Plot each unknown. An elastic body is drawn deformed, and with its stresses."""
    at_rest = mesh = Mesh(shown.points, shown.cells)
    fields = shown.unknowns | {
        name: values
        for name, values in shown.quantities.items()
        if mesh.dim == 3 or name != "stress_zz"
    }
    if shown.displacement is not None:
        factor = SHOWN_DEFORMATION * mesh.extent / (np.abs(shown.displacement).max() or np.inf)
        factor = float(f"{factor:.1g}") or 1.0
        mesh = Mesh(shown.points + factor * shown.displacement, shown.cells)
        title = f"{title}, deformed {factor:g} times"
        if mesh.dim == 3:
            fields = {
                name: values for name, values in fields.items() if not name.startswith("stress")
            }
    with panels(
        path, len(fields), title, mesh, columns=MOST_COLUMNS if len(fields) != 4 else 2
    ) as axes:
        for panel, (name, values) in zip(axes, fields.items(), strict=True):
            bottom, top = (
                scale_beside_poles(mesh, values) if name in shown.quantities else (None, None)
            )
            draw_nodal(panel, mesh, values, printable(name), top, bottom)
            if mesh is not at_rest and mesh.dim == 2:
                draw_edges(
                    panel, at_rest, at_rest.facets[at_rest.boundary], color="grey", linewidth=0.7
                )
                low, high = np.sort(np.vstack([mesh.bounds, at_rest.bounds]), axis=0)[[0, -1]]
                panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
