"""A network that the user brings: a module, or a function that builds one."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.callables import gradient_of
from vpinn_lightning.policies.model import MODEL

NetworkBuilder = Callable[[int, int], nn.Module]
"""This returns a new network with so many inputs and outputs."""

NetworkSource = nn.Module | NetworkBuilder
"""A module gets the scaled coordinates alone, and a builder may be given more inputs."""


def built(source: NetworkSource, inputs: int, outputs: int) -> nn.Module:
    """Return a builder's new network in float64, or a module as it is."""
    if isinstance(source, nn.Module):
        return source
    try:
        inspect.signature(source).bind(inputs, outputs)
    except TypeError:
        raise InputError(
            "`network` must be a torch module, or a function build(inputs, outputs) that returns "
            f"one, not {source!r:.60}."
        ) from None
    if not isinstance(network := source(inputs, outputs), nn.Module):
        raise InputError(f"The `network` function must return a torch module, not {network!r:.60}.")
    if (found := count_outputs(network, inputs)) != outputs:
        raise InputError(
            f"The `network` function was asked for {outputs} output(s), and its network has "
            f"{found}. Use its second argument."
        )
    return network


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's generator for a block, and leave it afterwards as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def name_of(network: nn.Module) -> str:
    """Return what a user's network is called in results and logs."""
    return type(network).__name__


def check_is_function(network: nn.Module, inputs: int) -> None:
    """Refuse a network that is no function of a point, or whose gradient belies its values."""
    network, name = copy.deepcopy(network).cpu(), name_of(network)
    if not any(weights.requires_grad for weights in network.parameters()):
        raise InputError(f"The network {name} has no weights to train. To judge it, use `certify`.")
    points = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (MODEL.checked_points, inputs)))

    def total(at: Tensor) -> Tensor:
        return network(at).reshape(len(at), -1).sum(dim=1)

    with torch.inference_mode(False), torch.enable_grad():
        moving = points.clone().requires_grad_()
        values = total(moving)
        gradient = gradient_of(values, moving, keep_graph=False)
    with torch.no_grad():
        again = torch.cat([total(half) for half in points.chunk(2)])
        steps = MODEL.difference_step * torch.eye(inputs).to(points)
        rises = torch.stack([total(points + step) - total(points - step) for step in steps], dim=1)
    if not torch.allclose(values, again, equal_nan=True):
        raise InputError(
            f"The network {name} gives a point different values from call to call, as dropout and "
            "batch normalisation do. Remove them, or put it in eval() mode."
        )
    differences = rises / (2 * MODEL.difference_step)
    is_off = (gradient - differences).abs() > MODEL.gradient_agreement * (1 + differences.abs())
    if is_off.any(dim=1).double().mean() > 1 / 2:  # A few points may be at a kink.
        raise InputError(
            f"The network {name}: autograd's gradient is not that of the values. Write it in "
            "torch's own operations and in float64, with no detach() and no NumPy."
        )


def count_outputs(network: nn.Module, dim: int) -> int:
    """Convert a user's network to float64, and return how many outputs it has."""
    device = next((weights.device for weights in network.parameters()), torch.device("cpu"))
    points = torch.zeros(5, dim, dtype=torch.float64, device=device)
    try:
        shape = network.double()(points).shape
    except RuntimeError as error:
        raise InputError(
            f"The network must accept points (n, {dim}), but failed: {error}"
        ) from error
    if len(shape) not in (1, 2) or shape[0] != len(points):
        raise InputError(
            f"The network must map (n, {dim}) to (n,) or (n, heads), not to {tuple(shape)}."
        )
    return shape[1] if len(shape) == 2 else 1
