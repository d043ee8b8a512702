"""The policy whose class the learner chooses: `policy=auto`."""

import torch
from torch import Tensor, nn

from mfgtorch.laws import Free, Mapped
from mfgtorch.policies.features import Basis, coordinates, summary_of
from mfgtorch.policies.stepwise import FAMILIES, Resizable, StepwisePolicy, law_of
from mfgtorch.population import States

_FIRST_LOG_SD = -14.0  # the first crowd all but stands still, whatever the action's units


class Head(Resizable):
    """One step's action law. Each of its numbers is a weighted sum of the features of a basis.

    Beyond the fitted samples the mean continues linearly, and the rest stays as at the edge.
    """

    family_index: Tensor

    def __init__(self, dim: int, action_dim: int) -> None:
        super().__init__()
        self.action_dim = action_dim
        origin = torch.zeros(dim, dtype=torch.float64)
        basis = Basis.plain(origin, origin + 1, 0)
        for name, value in basis._asdict().items():
            self.register_buffer(name, value.clone())
        self.register_buffer("family_index", torch.tensor(0))
        self.weights = nn.Parameter(origin.new_zeros(basis.size, 2 * action_dim))
        self.weights.data[0, action_dim:] = _FIRST_LOG_SD

    @property
    def basis(self) -> Basis:
        return Basis(*(getattr(self, name) for name in Basis._fields))

    @property
    def family(self) -> type[Mapped] | None:
        """The kind of its laws; None for a `Gaussian`."""
        return FAMILIES[int(self.family_index)]

    def assign(self, basis: Basis, family: type[Mapped] | None, weights: Tensor) -> None:
        """Take another basis or family. The parameter stays the same object."""
        for name, value in basis._asdict().items():
            setattr(self, name, value.clone())
        self.family_index.fill_(FAMILIES.index(family))
        self.weights.grad, self.weights.data = None, weights.contiguous()

    def outputs(self, points: Tensor, weights: Tensor) -> Tensor:
        """The numbers [n, ..., outputs] at `points` [n, D], for `weights` [size, ..., outputs]."""
        basis, dim = self.basis, self.action_dim
        y = basis.standard(points)
        excess = basis.excess(y)
        free = torch.arange(y.shape[1], device=y.device) >= basis.wrapped

        def at(y: Tensor) -> Tensor:
            return basis.combine(y, weights.flatten(1)).unflatten(1, weights.shape[1:])

        outside = (excess[:, 0] > 1).nonzero()[:, 0]
        if not len(outside):
            return at(y)
        # Go on along the line through the edge and the point half-way to the centre.
        edge = torch.where(free, y / excess, y)
        found, halfway = at(torch.cat([edge, edge[outside] * (1 - 0.5 * free)])).tensor_split(
            [len(y)]
        )
        rise = (found[outside] - halfway) * (torch.arange(found.shape[-1], device=y.device) < dim)
        further = 2 * (excess[outside] - 1).view(-1, *[1] * (found.ndim - 1))
        return found.index_add(0, outside, further * rise)

    def forward(self, points: Tensor, weights: Tensor | None = None) -> Free:
        """The law at `points`, [..., D]."""
        found = self.outputs(points.flatten(0, -2), self.weights if weights is None else weights)
        return law_of(found.unflatten(0, points.shape[:-1]), self.action_dim, self.family)


class AutoPolicy(StepwisePolicy):
    """A law for each step whose mean, variance and shape all depend on the state.

    It has no options: the learner chooses its features, and adds to them as it needs. Under common
    noise it also reads the crowd's mean. It starts at the allowed action nearest to 0.
    """

    def __init__(self) -> None:
        super().__init__()
        self.heads = nn.ModuleList()

    def head(self, step: int) -> Head:
        """The part that acts at `step`."""
        head = self.heads[step]
        assert isinstance(head, Head)
        return head

    def lay_out(self) -> None:
        layout = self.layout
        dim = layout.state_dim * (1 + layout.common_noise * (2 if layout.period else 1))
        self.heads = nn.ModuleList(Head(dim, layout.action_dim) for _ in range(layout.steps))
        if box := layout.box:
            idle = box.held(box.free(torch.zeros(layout.action_dim, dtype=torch.float64)))
            for step in range(layout.steps):
                self.head(step).weights.data[0, : layout.action_dim] = idle

    def points(self, x: Tensor, crowd: States) -> Tensor:
        summary = summary_of(crowd) if self.layout.common_noise else None
        return coordinates(x, summary, self.layout.period)

    def law(self, step: int, points: Tensor) -> Free:
        return self.head(step)(points)
