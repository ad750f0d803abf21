"""Any torch callable as a field, differentiated by autograd."""

from dataclasses import dataclass

import numpy as np
import torch

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.callables import TorchCallable, evaluate_callable, gradient_of
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import AUDIT, RESOURCES
from vpinn_lightning.problem.laws.linear import Curvature, dot


@dataclass(frozen=True, eq=False)
class TorchField:
    """A callable on the cells of a mesh. All of it counts as the smooth part."""

    function: TorchCallable
    mesh: Mesh
    has_poles: bool = False
    """Whether its gradient may be unbounded at a vertex, as at a point source."""

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        # Derivatives are taken a hair inside the cell, in case the function kinks on its facets.
        count, inward = points.shape[-1], np.zeros(points.shape)  # Any time stays as it is.
        offsets = self.mesh.centroids[cells, None] - points[..., : self.mesh.dim]
        inward[..., : self.mesh.dim] = AUDIT.derivative_inset * offsets
        if self.has_poles:  # the hair then has to be short beside the distance from a vertex too
            nearness = 1 - self.mesh.barycentric(points, cells).max(axis=-1, keepdims=True)
            inward *= np.where(nearness > AUDIT.derivative_inset, nearness, 1)
        flat = torch.tensor((points + inward).reshape(-1, count))
        parts = flat.split(RESOURCES.network_points)
        jet = np.concatenate([self._jet(part, curvature) for part in parts])
        jet = jet.reshape(*points.shape[:-1], -1)
        gradient = jet[..., 1 : 1 + count]
        value = jet[..., 0] - dot(gradient, inward)
        if not curvature:
            return Sample(value, gradient)
        hessian = jet[..., 1 + count :].reshape(*points.shape, count)
        smooth = {"laplacian": np.einsum("...ii->...", hessian), "smooth_gradient": gradient}
        return Sample(value, gradient, hessian=hessian if curvature == "hessian" else 0.0, **smooth)

    def _jet(self, points: torch.Tensor, curvature: Curvature) -> Array:
        """Return the value, the gradient and perhaps the Hessian at points (n, d), as columns."""
        with torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            value = evaluate_callable(self.function, points, "The function")
            if not value.requires_grad and value.max() > value.min():
                raise InputError(
                    "The function has no gradient in torch. Do not detach its input or output, "
                    "or call it under no_grad."
                )
            gradient = gradient_of(value, points, keep_graph=bool(curvature))
            columns = [value, gradient]
            if curvature:
                columns += [gradient_of(slope, points, keep_graph=False) for slope in gradient.T]
        return torch.column_stack(columns).detach().numpy()
