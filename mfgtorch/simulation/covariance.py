"""A step's noise as a `square`: its variances [..., d], or its whole covariance [..., d²]."""

import torch
from torch import Tensor

from mfgtorch.games.base import Game
from mfgtorch.games.traits import steers_common_noise


class Covariance:
    """It is `full` if the coordinates' noises can be correlated."""

    def __init__(self, game: Game) -> None:
        self.dim, self.sources = game.state_dim, game.noise_dim
        self.full = self.dim > 1 and bool(self.sources or steers_common_noise(game))

    def square(self, diffusion: Tensor) -> Tensor:
        """That of what `Game.diffusion` returns. A constant one has no batch axes."""
        if self.sources:
            return outer(diffusion.expand(*diffusion.shape[:-2], self.dim, self.sources))
        square = diffusion.square().expand(*diffusion.shape[:-1], self.dim)
        return torch.diag_embed(square).flatten(-2) if self.full else square

    def root(self, square: Tensor) -> Tensor:
        """The deviations [..., d], or a matrix [..., d, d] that gives this covariance."""
        if not self.full:
            return square.clamp_min(1e-300).sqrt()
        matrix = square.unflatten(-1, (self.dim, self.dim))
        ridge = torch.diag_embed(1e-12 * matrix.diagonal(dim1=-2, dim2=-1) + 1e-300)
        return torch.linalg.cholesky_ex(matrix + ridge).L

    def price(self, hessian: Tensor) -> Tensor:
        """The derivative of a value's mean by the square, by the heat equation."""
        return 0.5 * (hessian.flatten(-2) if self.full else hessian.diagonal(dim1=-2, dim2=-1))


def outer(matrix: Tensor) -> Tensor:
    """M Mᵀ for `matrix` [..., d, m], flattened to [..., d²]."""
    return (matrix.unsqueeze(-2) * matrix.unsqueeze(-3)).sum(-1).flatten(-2)
