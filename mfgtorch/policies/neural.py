"""A policy whose mean is a small neural network."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from mfgtorch.errors import check_count, check_number
from mfgtorch.policies.base import Layout, Plan, Policy
from mfgtorch.policies.basis import over_time
from mfgtorch.population import States


class NeuralPolicy(Policy):
    """A tanh network with a linear shortcut for the mean, and a spline for the log-variance.

    It reads the time and the distance to the population's mean, or the sine and cosine of a
    periodic state. Under common noise it also reads that mean. It starts at the action 0.
    """

    linear = False

    def __init__(
        self, width: int = 16, depth: int = 1, knots: int = 6, initial_variance: float = 0.25
    ) -> None:
        super().__init__()
        for key, count in (("width", width), ("depth", depth), ("knots", knots)):
            check_count(key, count)
        check_number("initial_variance", initial_variance, above=0)
        self.width, self.depth, self.knots = width, depth, knots
        self.initial_variance = initial_variance

    def shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        inputs = layout.state_dim * (1 + (layout.period is not None) + layout.common_noise)
        sizes = [inputs, *[self.width] * self.depth, layout.action_dim]
        shapes: dict[str, tuple[int, ...]] = {
            "clock": (1, self.width),
            "shortcut": (inputs, layout.action_dim),
        }
        for layer in range(self.depth + 1):
            shapes[f"weight{layer}"] = (sizes[layer], sizes[layer + 1])
            shapes[f"bias{layer}"] = (1, sizes[layer + 1])
        return {**shapes, "log_variance": (min(self.knots, layout.steps), layout.action_dim)}

    def draw(self, generator: torch.Generator) -> dict[str, Tensor | float]:
        shapes = self.shapes(self.layout)
        start: dict[str, Tensor | float] = {"log_variance": math.log(self.initial_variance)}
        for name in ("clock", "bias0", *(f"weight{layer}" for layer in range(self.depth))):
            scale = 1 / math.sqrt(shapes[name][0] + 1)
            start[name] = scale * torch.randn(shapes[name], generator=generator).double()
        return start

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        steps, clock = self.layout.steps, parameters["clock"]
        layers = [
            parameters[f"{kind}{layer}"][:, None].expand(steps, -1, -1, -1, -1)
            for layer in range(self.depth + 1)
            for kind in ("weight", "bias")
        ]
        time = torch.linspace(-1, 1, steps, dtype=clock.dtype, device=clock.device)
        layers[1] = layers[1] + time.view(-1, 1, 1, 1, 1) * clock[:, None]
        shortcut = parameters["shortcut"][:, None].expand(steps, -1, -1, -1, -1)
        variance = over_time(parameters["log_variance"], steps).exp()[:, :, None, None]
        return Plan((shortcut, *layers), variance)

    def _features(self, x: Tensor, crowd: States) -> Tensor:
        layout = self.layout
        spread = x.new_tensor(layout.spread)
        if layout.period is None:
            parts = [(crowd.mean - x) / spread]
        else:
            angle = x * (2 * math.pi / layout.period)
            parts = [angle.sin(), angle.cos()]
        if layout.common_noise:
            parts.append((crowd.mean - x.new_tensor(layout.centre)) / spread)
        return torch.cat(torch.broadcast_tensors(*parts), -1)

    def mean(self, coefficients: tuple[Tensor, ...], x: Tensor, crowd: States) -> Tensor:
        shortcut, *layers = coefficients
        hidden = features = self._features(x, crowd)
        for layer in range(self.depth):
            hidden = torch.tanh(hidden @ layers[2 * layer] + layers[2 * layer + 1])
        return hidden @ layers[-2] + layers[-1] + features @ shortcut
