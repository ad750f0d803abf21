"""The three trial spaces, as maps from a model to a function on the test mesh.

blended        w + singular functions + z
distance       Phi w + lift, and z as well if that misses the data or has several heads
interpolated   the Lagrange interpolant of Phi w + lift on the coarse mesh
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import OnFinerMesh
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.solvers import factorize
from vpinn_lightning.trial.constraints import Constraints
from vpinn_lightning.trial.envelope import Envelope
from vpinn_lightning.trial.lift import Blending
from vpinn_lightning.trial.model import Core, Model
from vpinn_lightning.trial.networks import MLP
from vpinn_lightning.trial.singular import SingularFunctions
from vpinn_lightning.trial.solution import Solution
from vpinn_lightning.trial.waves import Waves

ANCHORS = 512


class TrialSpace:
    def __init__(
        self, discretization: Discretization, config: ModelConfig, *, single_head: bool = False
    ) -> None:
        self.discretization, self.config = discretization, config
        problem = discretization.problem
        self.constraints = Constraints.of(problem)
        if single_head:
            self.constraints = self.constraints.with_one_head()
        self.singular = SingularFunctions.none()
        self.envelope = None
        if config.trial != "blended" and len(problem.dirichlet_facets):
            self.envelope = Envelope.of(self.constraints, config)
        if config.trial == "blended" and config.singular_functions:
            self.singular = SingularFunctions.of(problem)
        self.interpolation = Interpolation(self) if config.trial == "interpolated" else None
        conforms = self.constraints.head_count == 1 and (
            self.envelope.meets(self.constraints) if self.envelope else not self.constraints.data
        )
        self.is_blended = self.interpolation is None and not conforms

    @cached_property
    def blending(self) -> Blending:
        return Blending(self.constraints, self.discretization.form)

    def inherit(self, previous: "TrialSpace", parents: Indices | slice) -> None:
        """Keeps the meaning of a model's heads and amplitudes on a refined mesh."""
        self.constraints = replace(self.constraints, heads=previous.constraints.heads[parents])
        self.singular = previous.singular

    def core(self, model: Model) -> Core:
        return Core(model, self.constraints.heads, self.envelope, self.singular)

    def solution(self, model: Model) -> Solution:
        """The function that the model stands for, valid until its weights next change."""
        core = self.core(model)
        if self.interpolation is not None:
            return Solution(self.constraints, self.config, polynomial=self.interpolation(core))
        return Solution(
            self.constraints, self.config, core, self.blending(core) if self.is_blended else None
        )

    def new_model(self, seed: int, network: nn.Module | None = None) -> Model:
        """Scaled to the mesh and the data. A network of our own is initialised from the seed."""
        mesh, heads, config = self.discretization.mesh, self.constraints.head_count, self.config
        is_own = network is None
        if network is None:
            network = MLP(mesh.dim, config.width, config.depth, heads, config.activation)
        model = Model(network, mesh.dim, heads, len(self.singular))
        low, high = torch.tensor(mesh.bounds)
        model.center, model.radius = (low + high) / 2, (high - low) / 2
        model.offset, model.scale = map(torch.tensor, self._output_ranges())
        if is_own and isinstance(network, MLP):
            network.initialize(self.anchors(model, seed), torch.Generator().manual_seed(seed))
        return model

    def new_waves(self, model: Model, most: int) -> Waves | None:
        """As many as these tests resolve, in the model's coordinates."""
        if not most:
            return None
        it, center, radius = self.discretization, model.center.cpu(), model.radius.cpu()
        corners = (it.mesh.points[it.mesh.cells] - center.numpy()) / radius.numpy()
        return Waves.on_cells(corners, self.constraints.heads, it.degree, most)

    def anchors(self, model: Model, seed: int, density: Array | None = None) -> torch.Tensor:
        """Scaled random points. With no `density` by cell, each cell is as likely as any other."""
        mesh, random = self.discretization.mesh, np.random.default_rng(seed)
        cells = random.choice(
            len(mesh), ANCHORS, p=None if density is None else density / density.sum()
        )
        barycentric = random.dirichlet(np.ones(mesh.dim + 1), size=(ANCHORS, 1))
        points = torch.tensor(mesh.place(mesh.cells[cells], barycentric)[:, 0])
        return (points - model.center.cpu()) / model.radius.cpu()

    def _output_ranges(self) -> tuple[Array, Array]:
        """Each head's middle and half range, as low-order finite elements predict them."""
        mesh, form = self.discretization.mesh, self.discretization.form
        for degree in range(1, self.discretization.degree + 1):
            space = LagrangeSpace(mesh, degree)
            if space.off_facets(self.constraints.dirichlet_facets).sum() >= 40:
                break
        is_dirichlet, data = self.constraints.dirichlet_nodes(space)
        matrix = space.assemble(form.operator(space))
        values = data + factorize(matrix, ~is_dirichlet)(form.load(space) - matrix @ data)
        heads = range(self.constraints.head_count)
        pieces = [values[space.dofs[self.constraints.heads == head]] for head in heads]
        middle = np.array([(piece.max() + piece.min()) / 2 for piece in pieces])
        radius = np.array([np.ptp(piece) / 2 for piece in pieces])
        widest = max(np.ptp(values) / 2, 1e-9 * np.abs(values).max()) or 1.0
        if self.envelope is not None:
            return 0 * middle, np.full(len(heads), widest)
        return middle, radius.clip(1e-4 * widest)


class Interpolation:
    """Of degree q + 2 - p on the coarse mesh. A node takes its data, or else its highest head."""

    def __init__(self, trial: TrialSpace) -> None:
        it = trial.discretization
        self.space = LagrangeSpace(it.coarse.mesh, it.precision + 2 - it.degree)
        self.parents = it.parents
        self.fine_space = LagrangeSpace(it.mesh, self.space.degree)
        child = np.unique(it.parents, return_index=True)[1]
        constraints = replace(Constraints.of(it.coarse), heads=trial.constraints.heads[child])
        self.is_dirichlet, self.data = constraints.dirichlet_nodes(self.space)
        self.owners: Indices = constraints.owners(self.space)

    def __call__(self, core: Core) -> Polynomial:
        cells = np.unique(core.heads, return_index=True)[1][self.owners]
        return self.of_values(core(self.space.points[:, None], cells).value[:, 0])

    def of_values(self, values: Array | float) -> Polynomial:
        """As a polynomial on the test mesh, which is nested in the coarse one."""
        coarse = Polynomial(self.space, np.where(self.is_dirichlet, self.data, values))
        return self.fine_space.interpolate(OnFinerMesh(coarse, self.parents))


def count_heads(network: nn.Module, dim: int) -> int:
    """Of a user's network, which is converted to float64."""
    try:
        shape = network.double()(
            torch.zeros(5, dim, dtype=torch.float64, device=_device(network))
        ).shape
    except RuntimeError as error:
        raise InputError(
            f"The network must accept points (n, {dim}), but failed: {error}"
        ) from error
    if len(shape) not in (1, 2) or shape[0] != 5:
        raise InputError(
            f"The network must map (n, {dim}) to (n,) or (n, heads), not to {tuple(shape)}."
        )
    return shape[1] if len(shape) == 2 else 1


def _device(network: nn.Module) -> torch.device:
    return next((parameter.device for parameter in network.parameters()), torch.device("cpu"))
