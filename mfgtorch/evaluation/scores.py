"""Payoffs of several policies in one crowd, on shared noise."""

from dataclasses import replace

import torch
from torch import Tensor

from mfgtorch.policies import Policy
from mfgtorch.simulation import GameSimulator, Noise, Request


def paired(each: Tensor) -> Tensor:
    """Average each scenario of the first half with its mirror image in the second."""
    half = len(each) // 2
    return 0.5 * (each[:half] + each[-half:])


class Scores:
    """Maps a policy to independent estimates of its payoff, on `replicates` times a `request`.

    Under common noise each is over two mirrored scenarios, so that an interval covers that too.
    """

    def __init__(self, simulator: GameSimulator, request: Request, replicates: int) -> None:
        self.simulator, self.field, self.replicates = simulator, request.field, replicates
        self._known: dict[Policy, Tensor] = {}
        if len(self.field[0].particles) > 1:
            paths = replicates * request.paths
            self.noise = simulator.noise(replace(request, paths=paths, sampling="sobol"))
        else:
            self.noise = Noise.joined([simulator.noise(request) for _ in range(replicates)])

    @torch.no_grad()
    def __call__(self, policy: Policy) -> Tensor:
        if policy not in self._known:
            simulator, noise = self.simulator, self.noise
            simulator.usage.count(noise.initial.shape[1:3].numel())
            each = simulator.rollout.returns(policy, policy.vector()[None], self.field, noise)[0]
            each = each if noise.weights is None else each * noise.weights
            if len(each) > 1:
                self._known[policy] = paired(each.mean(1))
            else:
                self._known[policy] = each.view(self.replicates, -1).mean(1)
        return self._known[policy]
