"""A policy's value function in many coordinates: a network fitted to the returns of its paths."""

import torch
from torch import Tensor

from mfgtorch.approximation import Network, affine_fit, soap, standardising
from mfgtorch.bellman import ValueNetwork
from mfgtorch.model import Model
from mfgtorch.policies import Layout
from mfgtorch.policies.deep import DEPTH, WIDTH
from mfgtorch.population import plain_features
from mfgtorch.simulation.walk import Track

_STEPS, _ROWS, _RATE = 200, 1024, 0.02  # gradient steps, the rows of each, and the first rate


def fit_values(
    model: Model, layout: Layout, track: Track, generator: torch.Generator
) -> ValueNetwork:
    """Regress each step's returns along `track` on its states."""
    with torch.no_grad():
        returns = _returns(model, track)
        rows = [
            plain_features(model.state_space, x, crowd if model.common_dim else None)
            for x, crowd in zip(track.states, track.crowds, strict=True)
        ]
        points = torch.stack(rows).flatten(1, 2)
        network = Network(len(points), points.shape[-1], 1, WIDTH, DEPTH).to(points.device)
        network.restart(generator)
        network.centre, network.gain = standardising(points)
        network.offset, network.unit = returns.mean(1), returns.std(1)
        targets = ((returns - network.offset[:, None]) / network.unit[:, None]).nan_to_num(0, 0, 0)
        inputs = (points - network.centre[:, None]) * network.gain[:, None]
        network.affine.copy_(affine_fit(inputs, targets)[0])
    optimizer, each = soap(network.parameters()), max(16, _ROWS // len(points))
    picks = torch.randint(points.shape[1], (_STEPS, each), generator=generator).to(points.device)
    with torch.enable_grad():
        for index, pick in enumerate(picks):
            optimizer.zero_grad()
            (network.in_own_units(points[:, pick]) - targets[:, pick]).square().mean().backward()
            optimizer.param_groups[0]["lr"] = _RATE * min((index + 1) / 10, 1 - index / _STEPS)
            optimizer.step()
    optimizer.zero_grad()
    return ValueNetwork(layout, network.requires_grad_(False))


def _returns(model: Model, track: Track) -> Tensor:
    """Return the discounted payoffs from each step on, [N + 1, m, 1]."""
    end = track.states[-1]
    returns = [end.new_zeros(end.shape[:-1]) + model.calls.terminal_reward(end, track.crowds[-1])]
    for motion in reversed(track.motions):
        returns.insert(0, model.delta * motion.reward + model.discount_factor * returns[0])
    return torch.stack(returns).flatten(1)[..., None]
