"""A swarm of quadcopters that flies round a pillar.

After Lin, Fung, Li, Nurbekyan and Osher, "Alternating the population and control neural networks
to solve high-dimensional stochastic mean-field games" (APAC-Net).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.games.base import Game
from mfgtorch.inputs import check_parameter
from mfgtorch.population import Crowd

_GRAVITY = 9.81


@dataclass
class Quadcopters(Game):
    """The state is the place, the yaw, pitch and roll, and the speeds of all six.

    The action is the thrust beyond hovering and three torques, and costs ½‖u‖². Each flies from
    about (-2, -2, -1) to (2, 2, 1), and pays for any tilt and speed there. On the way it pays for
    being near the pillar, and `shyness` for being near the swarm's centre. Gusts of size `sigma`
    change its speed.
    """

    shyness: float = 2.0
    pillar: float = 6.0
    sigma: float = 0.0
    T: float = 3.0
    N: int = 12
    state_dim, action_dim, initial_dim = 12, 4, 3
    place, radius = (0.7, -0.7), 0.9  # of the pillar

    def __post_init__(self) -> None:
        for key in ("shyness", "pillar", "sigma"):
            check_parameter(key, getattr(self, key), least=0)

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        return torch.nn.functional.pad(0.3 * z - z.new_tensor([2.0, 2.0, 1.0]), (0, 9))

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        (cy, cp, cr), (sy, sp, sr) = x[..., 3:6].cos().unbind(-1), x[..., 3:6].sin().unbind(-1)
        up = torch.stack([sr * sy + cr * cy * sp, cr * sp * sy - cy * sr, cp * cr], -1)
        push = (_GRAVITY + u[..., :1]) * up - x.new_tensor([0.0, 0.0, _GRAVITY])
        return torch.cat([x[..., 6:].expand(*push.shape[:-1], -1), push, u[..., 1:]], -1)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return x.new_tensor([0.0] * 6 + [self.sigma] * 3 + [0.0] * 3)

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        inside = (x[..., :2] - x.new_tensor(self.place)).square().sum(-1) / self.radius**2
        near = (x - crowd.mean)[..., :3].square().sum(-1)
        costs = self.pillar * (-inside).exp() + self.shyness * (-near).exp()
        return -0.5 * u.square().sum(-1) - costs

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor:
        missed = x[..., :3] - x.new_tensor([2.0, 2.0, 1.0])
        return -2 * missed.square().sum(-1) - x[..., 3:].square().sum(-1)
