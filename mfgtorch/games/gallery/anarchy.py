"""After Laurière, "Numerical methods for mean field games and mean field type control"."""

from dataclasses import dataclass

from torch import Tensor

from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd


@dataclass
class Anarchy(Game):
    """dX = (AX + Ā m + u) dt + σ dW, with the running cost ½u² + c and the terminal cost c.

    c = ½QX² + ½Q̄(X - Sm)². Nobody counts their own effect on m, so a planner does better.
    """

    A: float = 1.0
    A_bar: float = 1.0
    Q: float = 1.0
    Q_bar: float = 1.0
    S: float = 1.0
    sigma: float = 1.0
    mean0: float = 1.0
    sd0: float = 0.2
    T: float = 1.0
    N: int = 50

    def __post_init__(self) -> None:
        for key in ("Q", "Q_bar", "sigma", "sd0"):
            check_parameter(key, getattr(self, key), least=0)

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        return self.mean0 + self.sd0 * z

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.A * x + self.A_bar * crowd.mean + u

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return self.sigma

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self.terminal_reward(x, crowd) - 0.5 * u[..., 0].square()

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return (
            -0.5 * (self.Q * x.square() + self.Q_bar * (x - self.S * crowd.mean).square())[..., 0]
        )
