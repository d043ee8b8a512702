"""After Elie, Hubert and Turinici, "Contact rate epidemic control of COVID-19"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd
from mfgtorch.spaces import Finite


@dataclass
class Epidemic(Game):
    """Each person is susceptible (0), infected (1) or recovered (2), and may keep distance (u = 1).

    That costs `effort` a day, and cuts its contacts by the share `caution`. The susceptible fall
    ill at the rate `contagion` times their own contacts and those of the infected. The ill pay 1 a
    day until they recover. At first the share `infected` is ill.
    """

    contagion: float = 0.35
    recovery: float = 0.1
    caution: float = 0.6
    effort: float = 0.1
    infected: float = 0.01
    T: float = 100.0
    N: int = 50
    state_space = (Finite(3),)
    action_space = (Finite(2),)

    def __post_init__(self) -> None:
        for key in ("contagion", "effort"):
            check_parameter(key, getattr(self, key), least=0)
        for key in ("caution", "infected"):
            check_parameter(key, getattr(self, key), least=0, most=1)
        check_parameter("recovery", self.recovery, above=0)

    def default_entropy(self) -> Entropy:
        return ShannonEntropy(0.01)

    def initial(self, z: Tensor) -> Tensor:
        return (torch.special.ndtr(z) < self.infected).to(z)

    def switching(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        sources = crowd.action_average(lambda x, u: (x == 1) * (1 - self.caution * u))
        infection = (x == 0) * self.contagion * (1 - self.caution * u) * sources
        recovery = (x == 1) * torch.full_like(infection, self.recovery)
        return torch.cat([torch.zeros_like(infection), infection, recovery], -1)

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return -((x == 1) + self.effort * u)[..., 0]

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -(x[..., 0] == 1).to(x) / self.recovery
