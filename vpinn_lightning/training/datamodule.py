"""The DataModule, and the batch in which it supplies quadrature and test functions."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule

from vpinn_lightning.config import Config, ConfigSource, load_config
from vpinn_lightning.estimators.balance import check_balance
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.mesh.gauss_rules import Rule, gauss_rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.user_networks import NetworkSource


class Batch:
    """The data of one training step: a problem's quadrature and its test functions.

    The loss couples all cells, so a batch is a whole mesh. It is a plain object, which Lightning
    passes on as it is, where it would take a dataclass apart.
    """

    def __init__(self, config: Config, discretization: Discretization) -> None:
        self.config, self.discretization = config, discretization

    @property
    def quadrature(self) -> list[Block]:
        """The `points` and `weights` on the cells, then on the Neumann and Robin facets."""
        return [block for block, _ in self.discretization.form.terms]

    @property
    def test_space(self) -> LagrangeSpace:
        """The space whose basis functions off the Dirichlet facets are the test functions."""
        return self.discretization.space


class OneBatch:
    """A loader that yields one batch in each epoch.

    Torch's DataLoader would draw from the global random generator, and ask for worker processes.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch

    def __len__(self) -> int:
        return 1


class MeshDataModule(LightningDataModule):
    """Reads and checks a config's problem, and supplies its quadrature and test functions.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        discretization: Test functions to use in place of those that the config chooses.

    Example:
        >>> import vpinn_lightning as vp
        >>> config = vp.load_config("rod", {"discretization.test_degree": 3})
        >>> vp.MeshDataModule(config).test_space.degree
        3
    """

    network: NetworkSource | None = None
    start: Any = None
    """A solve gives each module its network and its `WarmStart` here, so that a subclass's
    constructor need pass on nothing but its first argument."""

    def __init__(self, config: ConfigSource, discretization: Discretization | None = None) -> None:
        super().__init__()
        self.config = load_config(config)
        self.discretization = discretization or discretize(self.config)
        if not self.discretization.is_adapted:  # else it was checked before it was adapted
            check_balance(self.discretization.coarse)

    @property
    def mesh(self) -> Mesh:
        """The test mesh, which is the user's, refined if that is too coarse."""
        return self.discretization.mesh

    @property
    def quadrature(self) -> Rule:
        """The training rule on the reference simplex."""
        return gauss_rule(self.mesh.dim, self.discretization.precision)

    @property
    def test_space(self) -> LagrangeSpace:
        """The space whose basis functions off the Dirichlet facets are the test functions."""
        return self.discretization.space

    @property
    def batch(self) -> Batch:
        """The batch that every epoch trains on."""
        return Batch(self.config, self.discretization)

    def train_dataloader(self) -> OneBatch:
        """Return the loader of that batch."""
        return OneBatch(self.batch)
