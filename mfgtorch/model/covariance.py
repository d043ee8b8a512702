"""A step's noise as σ²: its variances [..., d], or its whole covariance [..., d²]."""

import torch
from torch import Tensor

from mfgtorch.games import Game
from mfgtorch.model.traits import controls_common_noise


class Covariance:
    """Converts between σ and σ². It is `full` if the coordinates' noises can be correlated."""

    def __init__(self, game: Game) -> None:
        self.dim, self.sources = game.state_dim, game.noise_dim
        self.full = self.dim > 1 and bool(self.sources or controls_common_noise(game))

    def squared(self, diffusion: Tensor) -> Tensor:
        """Square what `Game.diffusion` returns. A constant has no batch axes."""
        if self.sources:
            return outer(diffusion.expand(*diffusion.shape[:-2], self.dim, self.sources))
        sigma_sq = diffusion.square().expand(*diffusion.shape[:-1], self.dim)
        return torch.diag_embed(sigma_sq).flatten(-2) if self.full else sigma_sq

    def root(self, sigma_sq: Tensor) -> Tensor:
        """Return the deviations [..., d], or a matrix [..., d, d] with this covariance."""
        if not self.full:
            return sigma_sq.clamp_min(1e-300).sqrt()
        matrix = sigma_sq.unflatten(-1, (self.dim, self.dim))
        ridge = torch.diag_embed(1e-12 * matrix.diagonal(dim1=-2, dim2=-1) + 1e-300)
        return torch.linalg.cholesky_ex(matrix + ridge).L

    def costate(self, hessian: Tensor) -> Tensor:
        """Return q, the derivative of a value's mean by σ², from the heat equation."""
        return 0.5 * (hessian.flatten(-2) if self.full else hessian.diagonal(dim1=-2, dim2=-1))


def outer(matrix: Tensor) -> Tensor:
    """Return M Mᵀ for `matrix` [..., d, m], flattened to [..., d²]."""
    return (matrix.unsqueeze(-2) * matrix.unsqueeze(-3)).sum(-1).flatten(-2)


def shock(scale: Tensor, draw: Tensor) -> Tensor:
    """Multiply the matrices `scale` [..., d, c] by the `draw` [..., c]."""
    return (scale * draw.unsqueeze(-2)).sum(-1)
