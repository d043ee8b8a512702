"""The policy that the network route learns: a residual network for the mean and the deviation."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgtorch.approximation import Network
from mfgtorch.policies.reader import CrowdFeatures, Reader
from mfgtorch.policies.stepwise import Resizable, StepwisePolicy
from mfgtorch.population import States
from mfgtorch.spaces import FreeLaw, Gaussian

WIDTH, DEPTH = 64, 2
NO_LOG_SD = -14.0  # of a law without entropy, against the action's unit


class _Network(Network, Resizable):
    """It takes the sizes of what it loads, so that a policy opens whatever its features were."""


class DeepPolicy(StepwisePolicy):
    """A normal law of the free coordinates whose mean and variance both depend on the state.

    Without entropy the network gives the action itself, which is then projected into its bounds,
    since that is the form that a bounded optimal control has.
    """

    exploring: Tensor

    def __init__(
        self, width: int = WIDTH, depth: int = DEPTH, features: CrowdFeatures | None = None
    ) -> None:
        super().__init__()
        self.width, self.depth, self.features = width, depth, features

    def lay_out(self) -> None:
        layout = self.layout
        self.reader = Reader(layout, self.features)
        sizes = (layout.steps, self.reader.size, 2 * layout.action_dim, self.width, self.depth)
        self.network = _Network(*sizes)
        self.register_buffer("exploring", torch.tensor(False))
        self.network.offset[:, layout.action_dim :] = NO_LOG_SD

    @torch.no_grad()
    def restart(self, generator: torch.Generator) -> None:
        for name in self.layout.populations or [""]:
            self.of(name).network.restart(generator)
            self.of(name).reader.restart(generator)

    @torch.no_grad()
    def idle(self, exploring: bool) -> None:
        """Play the action nearest to 0 that is well within its bounds, with next to no noise."""
        space, dim, network = self.layout.action_space, self.layout.action_dim, self.network
        nought = network.offset.new_zeros(dim)
        self.exploring.fill_(exploring)
        mean = space.limit(space.free(nought), 1.0)
        mean = mean if exploring else space.action(mean)
        log_sd = math.log(0.01) if exploring else NO_LOG_SD
        network.offset.copy_(torch.cat([mean, nought + log_sd]))
        network.unit.copy_(torch.cat([nought + 1, nought + exploring]))

    def repeat_steps(self, times: int) -> None:
        assert times == 2  # it only ever begins from the game with half the steps
        self.network.repeat_steps()

    def points(self, x: Tensor, crowd: States) -> Tensor:
        return self.reader(x, crowd)

    def law(self, step: int, points: Tensor) -> FreeLaw:
        mean, log_sd = self.network.at(step)(points).chunk(2, -1)
        space = self.layout.action_space
        if space.box and not self.exploring:
            mean = space.limit(space.free(mean))
        return Gaussian(mean, (2 * log_sd).exp())

    def like(self) -> Tensor:
        return self.of(next(iter(self.layout.populations or [""]))).network.offset

    def options(self) -> dict[str, Any]:
        return {"width": self.width, "depth": self.depth, "features": self.features}
