"""The normal law with correlated coordinates."""

from functools import cached_property

import torch
from torch import Tensor

from mfgtorch.spaces.mapped import Mapped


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
