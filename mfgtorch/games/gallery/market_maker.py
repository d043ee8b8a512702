"""After Guéant, Lehalle and Fernandez-Tapia, "Dealing with the inventory risk"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, ShannonEntropy
from mfgtorch.errors import check_count
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd
from mfgtorch.spaces import Finite, Real


@dataclass
class MarketMaker(Game):
    """Dealers hold q = x - `limit` shares, and quote a bid u₀ below the price and an ask u₁ above.

    A quote u is hit at the rate `orders` × exp(-u + `rivalry` × the crowd's mean quote on that
    side), which earns u. Holding costs `risk` q², and closing out at the end `penalty` q². No
    dealer holds more than `limit` shares either way, and all begin with `start`.
    """

    orders: float = 3.0
    rivalry: float = 0.3
    risk: float = 0.1
    penalty: float = 0.05
    widest: float = 4.0
    limit: int = 5
    start: int = 3
    T: float = 2.0
    N: int = 20

    def __post_init__(self) -> None:
        check_count("limit", self.limit)
        check_count("start", self.start, least=-self.limit)
        check_parameter("start", self.start, most=self.limit)
        check_parameter("widest", self.widest, above=0)
        self.state_space = (Finite(2 * self.limit + 1),)
        self.action_space = (Real(0.0, self.widest),) * 2

    def default_entropy(self) -> Entropy:
        return ShannonEntropy(0.02)

    def initial(self, z: Tensor) -> Tensor:
        return torch.full_like(z, self.limit + self.start)

    def jump_rates(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        room = torch.cat([x < 2 * self.limit, x > 0], -1)
        return room * self.orders * (self.rivalry * crowd.action_mean - u).exp()

    def jump_sizes(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return x.new_tensor([[1.0], [-1.0]])

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        earned = (u * self.jump_rates(t, x, u, crowd)).sum(-1)
        return earned - self.risk * (x[..., 0] - self.limit).square()

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        return -self.penalty * (x[..., 0] - self.limit).square()
