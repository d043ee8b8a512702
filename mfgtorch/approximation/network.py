"""A residual network for a function of the step and a point, in units of its own.

Each step has its own centre and scale of the inputs and outputs, and its own affine shortcut, so
an affine function is held exactly. The trunk is shared by all steps. Its first layer also reads
squares of projections, and its last multiplies projections by gates, since distances and gains
that vary with the state are what feedback laws are made of.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from mfgtorch.approximation.regression import least_squares

_ROUNDING = 1e-9  # a spread below this share of the mean is none
_RANK = 16  # projections that are squared, and as many that are gated
# The trunk reads no further, in standard deviations, and beyond that its gates stand still. A
# feedback that grew faster than linearly would throw a stray agent further with each step.
_REACH = 5.0


class Trunk(NamedTuple):
    """The weights that all steps share."""

    first: Tensor  # [D, W + r]
    gated: Tensor  # [D, r]
    squares: Tensor  # [r, W]
    hidden: tuple[tuple[Tensor, Tensor], ...]  # [W, W] and [W]
    gate: tuple[Tensor, Tensor]  # [W, r] and [r]
    last: Tensor  # [W + r, O]


class Slice(NamedTuple):
    """The network at one step. Calling it maps points [..., D] to outputs [..., O]."""

    trunk: Trunk
    bias: Tensor
    gated_bias: Tensor
    slope: Tensor
    intercept: Tensor
    centre: Tensor
    gain: Tensor
    offset: Tensor
    unit: Tensor

    def standard(self, points: Tensor) -> Tensor:
        """Return the points in the network's own units and precision, [n, D]."""
        rows = torch.atleast_2d((points - self.centre) * self.gain)
        return rows.to(self.bias.dtype).flatten(0, -2)

    def features(self, y: Tensor) -> Tensor:
        """Return the trunk's last layer at the `standard` points `y`."""
        first, gated, squares, hidden, (gate, gate_bias), _ = self.trunk
        projections = torch.addmm(self.bias, y.clamp(-_REACH, _REACH), first)
        h, squared = projections.split(squares.shape[::-1], -1)
        h = silu(torch.addmm(h, squared.square(), squares))
        for weight, bias in hidden:
            h = h + silu(torch.addmm(bias, h, weight))
        gates = torch.addmm(gate_bias, h, gate)
        return torch.cat([h, gates * torch.addmm(self.gated_bias, y, gated)], -1)

    def outputs(self, y: Tensor, features: Tensor) -> Tensor:
        """Return the outputs [n, O] in the caller's units and precision."""
        affine = torch.addmm(self.intercept, y, self.slope)
        own = torch.addmm(affine, features, self.trunk.last, alpha=0.5)
        return torch.addcmul(self.offset, own.to(self.unit.dtype), self.unit)

    def reaches(self, points: Tensor) -> bool:
        """Tell whether the trunk reads all the `points` as they are."""
        return bool((self.standard(points).abs() <= _REACH).all())

    def __call__(self, points: Tensor) -> Tensor:
        y = self.standard(points)
        return self.outputs(y, self.features(y)).view(*points.shape[:-1], len(self.unit))


class Network(nn.Module):
    """Its weights are float32, and what goes in and comes out is float64.

    Each bias is a row of its layer's matrix, so that an optimizer preconditions them together.
    """

    centre: Tensor
    gain: Tensor
    offset: Tensor
    unit: Tensor

    def __init__(self, steps: int, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32))

        self.first = weights(inputs + 2, width + 2 * _RANK)  # the last rows read 1 and the time
        self.clock, self.squares = weights(steps, width), weights(_RANK, width)
        self.hidden = nn.ParameterList(weights(width + 1, width) for _ in range(depth))
        self.gate, self.last = weights(width + 1, _RANK), weights(width + _RANK, outputs)
        self.affine = weights(steps, inputs + 1, outputs)
        for name, size, value in (
            ("centre", inputs, 0.0),
            ("gain", inputs, 1.0),
            ("offset", outputs, 0.0),
            ("unit", outputs, 1.0),
        ):
            self.register_buffer(name, torch.full((steps, size), value, dtype=torch.float64))

    @staticmethod
    def from_state_dict(state: Mapping[str, Tensor]) -> "Network":
        """Rebuild a trained network, with the sizes of its saved weights."""
        (steps, inputs), depth = state["centre"].shape, sum("hidden" in name for name in state)
        network = Network(steps, inputs, state["unit"].shape[1], state["clock"].shape[1], depth)
        network.load_state_dict(state)
        return network.requires_grad_(False)

    @property
    def feature_count(self) -> int:
        """The width of the trunk's last layer."""
        return len(self.last)

    @torch.no_grad()
    def restart(self, generator: torch.Generator) -> None:
        """Draw the trunk afresh. The outputs then equal `offset`."""
        for matrix in (self.first, self.squares, *self.hidden, self.gate):
            drawn = torch.randn(matrix.shape, generator=generator, dtype=torch.float32)
            matrix.copy_(drawn / math.sqrt(3 * len(matrix)))
        for tensor in (self.clock, self.last, self.affine):
            tensor.zero_()

    def slices(self) -> list[Slice]:
        """Return the network at each step. One backward pass serves all of them."""
        trunk, columns = self._laid_out()
        return [Slice(trunk, *row) for row in zip(*(c.unbind() for c in columns), strict=True)]

    def at(self, step: int) -> Slice:
        """Return the network at one step."""
        trunk, columns = self._laid_out()
        return Slice(trunk, *(column[step] for column in columns))

    def in_own_units(self, points: Tensor) -> Tensor:
        """Return the outputs at all steps' `points` [N, m, D], before `unit` and `offset`."""
        y, features = self.features_from(0, points)
        slopes, intercepts = self.affine.split([y.shape[-1], 1], 1)
        return torch.baddbmm(intercepts, y, slopes) + 0.5 * features @ self.last

    def features_from(self, first: int, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return `standard` and `features` for the steps from `first` on, of `points` [S, m, D]."""
        trunk, columns = self._laid_out()
        rows = [column[first:, None] for column in columns]
        biases = (bias.expand(-1, points.shape[1], -1).flatten(0, 1) for bias in rows[:2])
        each = Slice(trunk, *biases, *rows[2:])
        y = each.standard(points)
        return y.view(points.shape), each.features(y).unflatten(0, points.shape[:2])

    def _laid_out(self) -> tuple[Trunk, tuple[Tensor, ...]]:
        first, one, time = self.first.split([len(self.first) - 2, 1, 1])
        times = torch.linspace(-1, 1, len(self.clock), dtype=first.dtype, device=first.device)
        biases = one + times[:, None] * time + nn.functional.pad(self.clock, (0, 2 * _RANK))
        hidden = tuple(_with_bias(matrix) for matrix in self.hidden)
        sizes = [first.shape[1] - _RANK, _RANK]
        plain, gated = first.split(sizes, 1)
        trunk = Trunk(plain, gated, self.squares, hidden, _with_bias(self.gate), self.last)
        affine = self.affine.split([len(first), 1], 1)
        units = self.centre, self.gain, self.offset, self.unit
        return trunk, (*biases.split(sizes, 1), *affine, *units)

    @torch.no_grad()
    def repeat_steps(self) -> None:
        """Hold each step's function for two steps."""
        times = torch.linspace(-1, 1, len(self.clock)).to(self.first)
        width = self.clock.shape[1]
        self.clock.add_(times[:, None] * self.first[-1, :width])
        self.first[-1, :width] = 0.0
        for tensor in (self.clock, self.affine, self.centre, self.gain, self.offset, self.unit):
            tensor.data = tensor.repeat_interleave(2, 0)


def _with_bias(matrix: Tensor) -> tuple[Tensor, Tensor]:
    weight, bias = matrix.split([len(matrix) - 1, 1])
    return weight, bias


def affine_fit(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Regress `targets` [S, m, T] on `inputs` [S, m, D] of size 1. The intercept comes last."""
    design = nn.functional.pad(inputs.to(targets), (0, 1), value=1.0)
    coefficients = least_squares(design.mT, targets.mT, 1e-3 * design.shape[1]).mT
    return coefficients, targets - design @ coefficients


def standardising(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return a `centre` and a `gain` for `points` [N, m, D]. Constant inputs are not read."""
    centre, variance = points.mean(1), points.var(1)
    spread = variance > _ROUNDING**2 * centre.square()
    # A narrow crowd that travels far would otherwise leave its scale whenever its path changed.
    variance = variance + 0.01 * points.flatten(0, 1).var(0)
    return centre, torch.where(spread, variance.rsqrt(), 0.0)


def soap(parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
    """Return the SOAP optimizer (Vyas et al., 2025), for gradients of a size near 1 in all."""
    from pytorch_optimizer import SOAP  # it takes most of a second to import

    return SOAP(
        list(parameters), betas=(0.95, 0.99), weight_decay=0.0, precondition_frequency=20, eps=1e-10
    )
