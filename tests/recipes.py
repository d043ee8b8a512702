"""Games drawn from all features, and the ways to write one in other words."""

import math
import random
from dataclasses import dataclass, replace

import torch

import mfgtorch as mfg

FEATURES = {
    "horizon": ["finite", "finite", "discounted", "average"],
    "walls": [None, None, "reflect", "clamp", "absorb"],
    "events": [None, "switching", "jumps"],
    "actions": ["free", "bounded", "varying", "finite"],
    "temperature": [0.0, 0.2],
    "reads": ["mean", "action_mean", "average", "density"],
    "goal": ["nash", "nash", "nash", "planner"],
}
TWINS = {
    "units": {"length": 1e3, "money": 1e-4},
    "shifts": {"origin": -250.0, "bonus": 1e4},
    "relabelled": {"flipped": True},
    "dummy": {"dummy": True},
    "split": {"split": True},
    "market": {"market": True},
}


@dataclass(frozen=True)
class Recipe:
    horizon: str
    walls: str | None
    events: str | None
    actions: str
    temperature: float
    reads: str
    goal: str
    # How it is written.
    length: float = 1.0
    money: float = 1.0
    origin: float = 0.0
    bonus: float = 0.0
    flipped: bool = False
    dummy: bool = False
    split: bool = False
    market: bool = False

    @property
    def has_mood(self):
        return self.events == "switching" or self.flipped


class Written(mfg.Game):
    """Agents steer towards a target that their mood sets, and pay a price that the crowd sets."""

    def __init__(self, recipe):
        self.recipe = r = recipe
        if r.horizon == "finite":
            self.T, self.N, self.terminal_reward = 1.0, 4, lambda x, crowd: 0.0
        else:
            self.T, self.dt, self.discount = math.inf, 0.25, 0.4 * (r.horizon == "discounted")
        ends = (r.origin - 0.8 * r.length, r.origin + 1.2 * r.length, r.walls) if r.walls else ()
        self.state_space = (mfg.Real(*ends), mfg.Finite(2), *[mfg.Finite(3)] * r.dummy)
        spaces = {"bounded": mfg.Real(-1, 0.6), "finite": mfg.Finite(3)}
        self.action_space = (spaces.get(r.actions, mfg.Real()),)
        optional = {
            "switching": r.events == "switching",
            "jump_rates": r.events == "jumps",
            "jump_sizes": r.events == "jumps",
            "action_bounds": r.actions == "varying",
            "excess_demand": r.market,
        }
        for name in filter(optional.get, optional):
            setattr(self, name, getattr(self, f"own_{name}"))
        if r.market:
            self.price_space = (mfg.Real(-4, 4),)

    def place(self, x):
        return (x[..., :1] - self.recipe.origin) / self.recipe.length

    def mood(self, x):
        return 1 - x[..., 1:2] if self.recipe.flipped else x[..., 1:2]

    def speed(self, u):
        return u - 1 if self.recipe.actions == "finite" else u

    def along_line(self, x, value):
        return torch.nn.functional.pad(self.recipe.length * value, (0, x.shape[-1] - 1))

    def initial(self, z):
        r = self.recipe
        mood = (z[..., 1:2] > 0.5).to(z)
        dummy = [(z[..., 2:] > 0).to(z) + (z[..., 2:] > 1)] * r.dummy
        place = r.origin + r.length * 0.5 * z[..., :1].tanh()
        return torch.cat([place, 1 - mood if r.flipped else mood, *dummy], -1)

    def drift(self, t, x, u, crowd):
        return self.along_line(x, self.speed(u) - 0.5 * self.place(x))

    def diffusion(self, t, x, u, crowd):
        return 0.4 * self.recipe.length

    def felt(self, crowd, read):
        if not self.recipe.split:
            return read(crowd)
        return (read(crowd.of("a")) + read(crowd.of("b"))) / 2

    def price(self, crowd):
        readings = {
            "action_mean": lambda each: self.speed(each.action_mean),
            "average": lambda each: each.average(lambda y: self.place(y).sin()),
        }
        return self.felt(crowd, readings.get(self.recipe.reads, lambda each: self.place(each.mean)))

    def running_reward(self, t, x, u, crowd):
        r = self.recipe
        place, speed = self.place(x), self.speed(u)
        price = crowd.price if r.market else self.price(crowd)
        cost = 0.5 * speed**2 + (place - 0.2 - 0.5 * self.mood(x)) ** 2
        cost = (cost + 0.6 * price * (place + 0.5 * speed))[..., 0]
        if r.reads == "density":
            density = self.felt(crowd, lambda each: self.density(each, x))
            cost = cost + 0.4 * r.length * density
        return r.bonus - r.money * cost

    def density(self, crowd, x):
        """That of an agent's place and mood, whatever any dummy is."""
        bandwidth = 0.3 * self.recipe.length
        if not self.recipe.dummy:
            return crowd.density(x, bandwidth)
        twins = (torch.cat([x[..., :2], 0 * x[..., :1] + value], -1) for value in range(3))
        return sum(crowd.density(each, bandwidth) for each in twins)

    def own_switching(self, t, x, u, crowd):
        rates = x.new_tensor([0.6, 1.0])
        rates = rates.flip(0) if self.recipe.flipped else rates
        if not self.recipe.dummy:
            return rates
        same = torch.arange(3) == x[..., 2:]
        return (rates[:, None] * same[..., None, :]).flatten(-2)

    def own_jump_rates(self, t, x, u, crowd):
        return x.new_tensor([0.7])

    def own_jump_sizes(self, t, x, u, crowd):
        return self.along_line(x, x.new_tensor([[-0.3]]))

    def own_action_bounds(self, t, x, crowd):
        return -1.5, 0.5 - 0.2 * self.place(x).tanh()

    def own_excess_demand(self, t, crowd):
        return self.price(crowd) - crowd.price


def drawn(seed):
    """A recipe, and the name of its twin."""
    rng = random.Random(seed)
    recipe = Recipe(**{name: rng.choice(values) for name, values in FEATURES.items()})
    if recipe.horizon == "average" and recipe.walls == "absorb":
        recipe = replace(recipe, horizon="discounted")
    return recipe, list(TWINS)[seed % len(TWINS)]


def refusal_of(recipe):
    """The words of the refusal that the mathematics calls for, if any."""
    if recipe.goal == "nash":
        return None
    if recipe.split:
        return "would need their weights"
    if recipe.walls == "absorb" and recipe.horizon != "finite":
        return "entrants replace those who leave"
    return None
