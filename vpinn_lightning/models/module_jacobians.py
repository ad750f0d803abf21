"""Derivatives of any module's probes with respect to its weights, by `torch.func`."""

import numpy as np
import torch
from torch import Tensor, func, nn

from vpinn_lightning.models.head_probe import HeadProbe
from vpinn_lightning.models.jacobians import with_bias
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.policies.resources import RESOURCES


def find_output_layer(network: nn.Module, inputs: int) -> str | None:
    """Return the name of the linear layer that gives a network's output, and has its last weights.

    Those are then solved for in every step, as the weights of our perceptron's last layer are.
    """
    owners = [pair for pair in network.named_modules() if list(pair[1].parameters(recurse=False))]
    if not owners or type(layer := owners[-1][1]) is not nn.Linear:
        return None
    points = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (MODEL.checked_points, inputs)))
    outputs: list[Tensor] = []
    hook = layer.register_forward_hook(lambda _, __, output: outputs.append(output.clone()))
    with hook, torch.no_grad():
        values = func.functional_call(
            network, _other_weights(network, layer), points.to(layer.weight.device)
        )
    uses = [weights for _, weights in network.named_parameters(remove_duplicate=False)]
    is_used_once = len(outputs) == 1 == sum(weights is layer.weight for weights in uses)
    is_last = is_used_once and torch.equal(outputs[0].flatten(), values.flatten())
    return owners[-1][0] if is_last else None


def _other_weights(network: nn.Module, last: nn.Linear) -> dict[str, Tensor]:
    """Return weights at which a gate or a clamp after the last layer shows, if it has any.

    At its first weights such a part is often the identity, and so is anything at a zero output.
    """
    random, weights = np.random.default_rng(0), {}
    for name, value in network.named_parameters():
        size = MODEL.revealing_weight if value is last.weight else 1
        weights[name] = value + size * value.new_tensor(random.uniform(0, 1, value.shape))
    return weights


def output_layer_columns(
    network: nn.Module, layer: nn.Linear, probe: HeadProbe, head: int
) -> Tensor:
    """Return the derivatives (n i, weights) of a probe in the output layer's matrix and bias."""
    inputs, directions = probe.inputs[:, 0].T, probe.inputs[:, 1:].permute(1, 2, 0)

    def features(at: Tensor) -> Tensor:
        seen: list[Tensor] = []
        with layer.register_forward_pre_hook(lambda _, given: seen.append(given[0])):
            network(at)
        return seen[0].reshape(len(at), -1)

    with torch.inference_mode(False), torch.enable_grad():
        # The derivative of a pull-back pushes forward, for any module that autograd can follow.
        at = inputs.clone().requires_grad_()
        values = features(at)
        seeds = torch.zeros_like(values, requires_grad=True)
        (pulled,) = torch.autograd.grad(values, at, seeds, create_graph=True)
        slopes = [
            torch.autograd.grad(pulled, seeds, direction.clone(), retain_graph=True)[0]
            for direction in directions
        ]
    jets = torch.stack([values.detach(), *slopes]).permute(2, 0, 1)
    rows = probe.apply(with_bias(jets))
    columns = rows.new_zeros(len(rows), layer.out_features, rows.shape[1])
    columns[:, head] = rows
    matrix, bias = columns[..., :-1].flatten(1), columns[..., -1]
    return matrix if layer.bias is None else torch.cat([matrix, bias], dim=1)


def module_jacobian(
    network: nn.Module, weights: list[nn.Parameter], whole: HeadProbe, head: int
) -> Tensor:
    """Return the derivatives of a probe's distinct rows in some of a module's weights."""
    names = {value: name for name, value in network.named_parameters()}
    trained = {names[value]: value.detach() for value in weights}
    count = sum(value.numel() for value in weights)

    def jet_at(parameters: dict[str, Tensor], seed: Tensor) -> Tensor:
        def output(x: Tensor) -> Tensor:
            return func.functional_call(network, parameters, x[None]).reshape(-1)[head]

        gradient, value = func.grad_and_value(output)(seed[:, 0])
        return torch.cat([value[None], gradient @ seed[:, 1:]])

    per_point = func.vmap(func.jacrev(jet_at), in_dims=(None, 2))
    channels, _, _, q = whole.weights.shape
    jacobian = whole.weights.new_zeros(len(whole.distinct_rows), count)
    cells = max(1, RESOURCES.module_workspace // (channels * q * count))
    inputs = whole.inputs.split(cells * q, dim=2)
    for (places, probe), seeds in zip(whole.placed(whole.split(cells)), inputs, strict=True):
        by_cell = probe.weights.permute(2, 1, 3, 0).flatten(2)
        rows = [
            by_cell @ part.reshape(len(by_cell), q * channels, -1)
            for part in per_point(trained, seeds).values()
        ]
        jacobian.index_add_(0, places, torch.cat(rows, dim=2).flatten(0, 1))
    return jacobian
