"""The DataModule: a mesh, its quadrature and its test space."""

from collections.abc import Iterator

from lightning.pytorch import LightningDataModule

from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.fem.discretization import Discretization, discretize
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import Rule, gauss_rule
from vpinn_lightning.mesh.topology import Mesh


class WholeMesh:
    """A loader of one batch, since the loss couples all cells.

    It is that batch too: Lightning leaves a plain object alone, but would take a dataclass apart.
    """

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization

    def __iter__(self) -> Iterator["WholeMesh"]:
        yield self

    def __len__(self) -> int:
        return 1


class MeshDataModule(LightningDataModule):
    """Reads and checks a config's problem, and discretises it, unless given a `discretization`."""

    def __init__(self, config: ConfigSource, discretization: Discretization | None = None) -> None:
        super().__init__()
        self.config = load_config(config)
        self.discretization = discretization or discretize(self.config)

    @property
    def mesh(self) -> Mesh:
        """The test mesh: the user's, refined if that is too coarse."""
        return self.discretization.mesh

    @property
    def quadrature(self) -> Rule:
        return gauss_rule(self.mesh.dim, self.discretization.precision)

    @property
    def test_space(self) -> LagrangeSpace:
        return self.discretization.space

    def train_dataloader(self) -> WholeMesh:
        return WholeMesh(self.discretization)
