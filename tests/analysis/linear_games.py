"""Small games whose equilibria are known, in forms that autograd can differentiate."""

import math

import torch

import mfgtorch as mfg

QUIET = mfg.Settings(progress=False)


def parameter(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


class Walk(mfg.Game):
    """Agents pay u² / 2 for their speed, and are paid `prize`(x, crowd) at the end."""

    T, N = 1.0, 4

    def __init__(self, prize, start=0.1, further=lambda x, u, crowd: 0.0):
        self.prize, self.start, self.further = prize, start, further

    def initial(self, z):
        return self.start + 0.3 * z

    def drift(self, t, x, u, crowd):
        return u

    def diffusion(self, t, x, u, crowd):
        return 0.3

    def running_reward(self, t, x, u, crowd):
        return (self.further(x, u, crowd) - 0.5 * u**2)[..., 0]

    def terminal_reward(self, x, crowd):
        return self.prize(x, crowd)[..., 0]


def following(pull, bonus, start=0.1):
    """All walk at the speed pull m + bonus, so they end at m = (start + bonus) / (1 - pull)."""
    return Walk(lambda x, crowd: x * (pull * crowd.mean + bonus), start)


def herd(start=0.1, pull=2.0):
    """Its last mean solves m = start + pull tanh(m)."""
    return Walk(lambda x, crowd: pull * x * crowd.mean.tanh(), start)


class Settlers(mfg.Game):
    """Without an end, the mean solves m = (3 tanh(m) + 0.2) / rate, where `rate` is below."""

    T, dt, discount = math.inf, 0.2, 0.5
    rate = (math.exp(0.5 * 0.2) - 1 + 0.2) / 0.2

    def initial(self, z):
        return 0.3 * z

    def drift(self, t, x, u, crowd):
        return u - x

    def diffusion(self, t, x, u, crowd):
        return 0.4

    def felt(self, crowd):
        return crowd.mean

    def running_reward(self, t, x, u, crowd):
        return (x * (3 * self.felt(crowd).tanh() + 0.2) - 0.5 * u**2)[..., 0]


class PricedSettlers(Settlers):
    price_space = (mfg.Real(-4, 4),)

    def felt(self, crowd):
        return crowd.price

    def excess_demand(self, t, crowd):
        return crowd.price - crowd.mean


class Voters(mfg.Game):
    """In one step each picks a side, and gains `pull` times its lead. A share `p` starts on 1."""

    T, N = 1.0, 1
    state_space = action_space = (mfg.Finite(2),)

    def __init__(self, pull, p=0.3, moving=0.8):
        self.pull, self.p, self.moving = pull, p, moving

    def initial(self, z):
        return (torch.special.ndtr(z) < self.p).to(z)

    def switching(self, t, x, u, crowd):
        return self.moving * torch.cat([1 - u, u], -1)

    def running_reward(self, t, x, u, crowd):
        return 0 * u[..., 0]

    def terminal_reward(self, x, crowd):
        return (self.pull * x * (crowd.mean - 0.45))[..., 0]

    def reached(self, share, temperature):
        """The share on 1 after the best response to that `share`."""
        chosen = torch.sigmoid(self.moving * self.pull * (share - 0.45) / temperature)
        return (1 - self.moving) * self.p + self.moving * chosen


def solved(game, temperature=0.1, **options):
    return mfg.solve(game, mfg.ShannonEntropy(temperature), settings=QUIET, **options)
