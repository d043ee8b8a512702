"""Laws that are a map of a standard normal variable: their base, and the correlated normal law."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from mfgtorch.spaces.gaussian import Gaussian, draw_like
from mfgtorch.spaces.unpacking import UnpacksAsMoments


@dataclass(frozen=True)
class Mapped(UnpacksAsMoments, ABC):
    """u = `mean` + √`variance` S(z), where each coordinate of S(z) has mean 0 and variance 1.

    Any real `form` [..., count] gives a valid S, and zeros give the identity. So a form can be
    fitted by least squares. Like a `Gaussian`, the law unpacks as (mean, variance).
    """

    mean: Tensor
    variance: Tensor
    form: Tensor

    @staticmethod
    @abstractmethod
    def count(dim: int) -> int:
        """Return the length of `form` for an action with `dim` coordinates."""

    @abstractmethod
    def _forward(self, z: Tensor) -> Tensor:
        """Return S(z)."""

    @abstractmethod
    def _backward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return S⁻¹(y), and the log-determinant [...] of the Jacobian of S there."""

    @abstractmethod
    def excess_entropy(self) -> Tensor:
        """Return the entropy less that of the `Gaussian` with the same moments."""

    def at(self, z: Tensor) -> Tensor:
        """Map the standard normal points `z` to actions."""
        return self.mean + self.variance.sqrt() * self._forward(z)

    def sample(self, generator: torch.Generator | None = None) -> Tensor:
        """Draw one action for each agent."""
        return self.at(draw_like(self.mean, generator))

    def log_prob(self, u: Tensor) -> Tensor:
        """Return the log-density, [..., k] → [...]."""
        sd = self.variance.sqrt()
        z, log_jacobian = self._backward((u - self.mean) / sd)
        return Gaussian(z.new_zeros(()), self.variance).log_prob(sd * z) - log_jacobian

    def entropy(self) -> Tensor:
        """Return the differential entropy, [...]."""
        return Gaussian(self.mean, self.variance).entropy() + self.excess_entropy()

    def with_moments(self, mean: Tensor, variance: Tensor) -> Self:
        """Return the law of the same shape with other moments."""
        return replace(self, mean=mean, variance=variance)


class Correlated(Mapped):
    """A normal law whose `form` is the lower part of a Cholesky factor with a unit diagonal."""

    @staticmethod
    def count(dim: int) -> int:
        return dim * (dim - 1) // 2

    @staticmethod
    def form_of(root: Tensor) -> Tensor:
        """Return the form for a covariance with the Cholesky factor `root`, [..., k, k]."""
        rows, columns = torch.tril_indices(root.shape[-1], root.shape[-1], -1, device=root.device)
        return root[..., rows, columns] / root[..., rows, rows]

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factor of the correlation matrix, [..., k, k]."""
        dim, form = self.mean.shape[-1], self.form
        rows, columns = torch.tril_indices(dim, dim, -1, device=form.device)
        root = torch.diag_embed(form.new_ones(*form.shape[:-1], dim))
        root[..., rows, columns] = form
        return root / root.norm(dim=-1, keepdim=True)

    def _forward(self, z: Tensor) -> Tensor:
        return torch.einsum("...ij,...j->...i", self.root, z)

    def _backward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        z = torch.einsum("...ij,...j->...i", torch.linalg.inv(self.root), y)
        return z, self.excess_entropy()

    def excess_entropy(self) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
