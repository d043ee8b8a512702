"""The population through time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.errors import SettingError, suggestion
from mfgtorch.population.crowd import Crowd
from mfgtorch.population.finite import TABLES, FiniteCrowd
from mfgtorch.population.on_mesh import MeshLaw
from mfgtorch.spaces import Box, Categorical, FiniteSet, StateSpace
from mfgtorch.storage.records import CROWD, STATE_SPACE

_PROBES = 4096  # particles of each step on which policies are compared
_EXPLOSION = 1e6  # the furthest agent's distance over the usual one's, and that over the start's


@dataclass(frozen=True)
class MeanField:
    """The crowd at steps 0 … N; `mean_field[s]` is one of them.

    Nobody acts at step N, so the last crowd repeats the action law and the prices of step N - 1. A
    game without an end has one step, with the same crowd before and after it.
    """

    crowds: tuple[Crowd, ...]
    common: Tensor  # [N, C, 1, c], the standard normal common noise of each scenario
    name: str = ""  # of this population, where there are several
    company: Mapping[str, "MeanField"] = field(default_factory=dict)  # the flows of all of them

    def __post_init__(self) -> None:
        numbered = (c if c.step == s else c.at_step(s) for s, c in enumerate(self.crowds))
        if self.company:
            flows = self.company.items()
            numbered = (
                c.among({name: flow[c.step] for name, flow in flows}) for c in tuple(numbered)
            )
        object.__setattr__(self, "crowds", tuple(numbered))

    @staticmethod
    def without_common_noise(crowds: Sequence[Crowd]) -> "MeanField":
        """Return the flow of `crowds` that meet no common noise."""
        like = crowds[0].tensors()[0]
        return MeanField(tuple(crowds), like.new_zeros(len(crowds) - 1, 1, 1, 0))

    @staticmethod
    def stationary(crowd: Crowd) -> "MeanField":
        """Return the flow of a `crowd` that is the same after its one step."""
        return MeanField.without_common_noise([crowd.numbered(0), crowd.numbered(1)])

    @staticmethod
    def joint(flows: Mapping[str, "MeanField"], name: str | None = None) -> "MeanField":
        """Place the flow `name`, or the first, among all `flows`. A lone one has no name."""
        name = next(iter(flows)) if name is None else name
        if not name:
            return flows[name]
        lone = {key: MeanField(tuple(c.among({}) for c in f), f.common) for key, f in flows.items()}
        return MeanField(lone[name].crowds, lone[name].common, name, lone)

    def of(self, name: str) -> "MeanField":
        """Return the flow of the population `name`."""
        if name and name not in self.company:
            raise SettingError("population", name, f"unknown; {suggestion(name, self.company)}")
        if name in ("", self.name):
            return self
        own = self.company[name]
        return MeanField(own.crowds, own.common, name, self.company)

    @property
    def flows(self) -> Mapping[str, "MeanField"]:
        """Each population's own flow. A lone one has the empty name."""
        return self.company or {"": self}

    def __iter__(self) -> Iterator[Crowd]:
        return iter(self.crowds)

    def __getitem__(self, step: int) -> Crowd:
        return self.crowds[step]

    def __len__(self) -> int:
        return len(self.crowds)

    def __repr__(self) -> str:
        scenarios, particles, _ = self[0].particles.shape
        return f"MeanField(steps={len(self) - 1}, scenarios={scenarios}, particles={particles})"

    @property
    def mean(self) -> Tensor:
        """The mean flow, averaged over scenarios, [N + 1, d]."""
        means = torch.stack([crowd.mean[:, 0] for crowd in self.crowds])
        return (means if means.shape[1] == 1 else self[0].space.mean(means))[:, 0]

    @property
    def variance(self) -> Tensor:
        """The states' variance within a scenario, averaged over scenarios, [N + 1, d]."""
        return torch.stack([crowd.variance for crowd in self.crowds]).mean((1, 2))

    @property
    def alive(self) -> Tensor:
        """The share still in the game, averaged over scenarios, [N + 1]."""
        return torch.stack([crowd.alive for crowd in self.crowds]).mean((1, 2, 3))

    @property
    def price(self) -> Tensor | None:
        """The prices of the steps in which agents act, [N, p], if the game has any."""
        if self[0].price is None:
            return None
        return torch.stack([crowd.price[0, 0] for crowd in self.crowds[:-1]])

    def priced(self, prices: Tensor) -> "MeanField":
        """Return the same flows under other `prices` [N, p]."""
        rows = [*prices, prices[-1]]
        flows = {
            name: MeanField(tuple(map(Crowd.priced, flow, rows)), flow.common)
            for name, flow in self.flows.items()
        }
        return MeanField.joint(flows, self.name)

    def held_at(self, means: Mapping[str, float]) -> "MeanField":
        """Keep each population that has one of the `means` at its first crowd, moved there."""
        flows = dict(self.flows)
        for name, mean in means.items():
            still = flows[name][0].centred_at(mean)
            crowds = tuple(crowd.moved(still) for crowd in flows[name])
            flows[name] = MeanField(crowds, flows[name].common)
        return MeanField.joint(flows, self.name)

    def plain(self) -> "MeanField":
        """Return the flow as it would be loaded: its laws, and nothing else of a solver."""
        return MeanField.from_state_dict(self.state_dict(), self.common.device).of(self.name)

    def thinned(self, count: int) -> "MeanField":
        """Keep the moments, and only the first `count` particles of each scenario."""
        crowds = tuple(crowd.thinned(count) for crowd in self.crowds)
        company = {name: flow.thinned(count) for name, flow in self.company.items()}
        return replace(self, crowds=crowds, company=company)

    def probes(self, step: int) -> Tensor:
        """Return enough of the particles at `step` to compare two policies on."""
        particles = self[step].particles
        return particles[:, : max(4, _PROBES // len(particles))]

    def state_dict(self) -> dict[str, Any]:
        """Return the flow as plain tensors and numbers, for a checkpoint."""
        if self.company:
            return {"populations": {name: flow.state_dict() for name, flow in self.company.items()}}
        if isinstance(self[0], FiniteCrowd):
            return {"finite": _saved_tables(cast(Sequence[FiniteCrowd], self.crowds))}
        saved = [CROWD.dump(crowd) for crowd in self.crowds]
        flows = {key: torch.stack([crowd[key] for crowd in saved]) for key in CROWD.keys}
        draws = [crowd.draws for crowd in self.crowds if crowd.draws is not None]
        if len(draws) == len(self):
            flows["draws"] = torch.stack(draws)
        if self[0].price is not None:
            flows["price"] = torch.stack([crowd.price for crowd in self.crowds])
        space: dict[str, Any] = {"period": self[0].period, "counts": self[0].counts}
        if walls := self[0].walls:
            space["walls"] = tuple(walls)
        if tables := [crowd.table for crowd in self.crowds if crowd.table]:
            space["table"] = _saved_masses(tables)
        if laws := [crowd.choices for crowd in self.crowds if crowd.choices]:
            flows["logits"] = torch.stack([law.logits for law in laws])
            space["options"] = laws[0].choices.counts
        return {**flows, "common": self.common.clone(), **space}

    @staticmethod
    def from_state_dict(state: dict[str, Any], device: torch.device | str = "cpu") -> "MeanField":
        """Rebuild a flow from its `state_dict`."""
        if "populations" in state:
            parts = state["populations"].items()
            return MeanField.joint(
                {n: MeanField.from_state_dict(part, device) for n, part in parts}
            )
        if tables := state.get("finite"):
            return MeanField.without_common_noise(_parsed_tables(tables, device))
        steps = zip(*(state[key].to(device, copy=True) for key in CROWD.keys), strict=True)
        saved = (dict(zip(CROWD.keys, step, strict=True)) for step in steps)
        none: list[Any] = [None] * len(state["mean"])
        draws, laws = state["draws"].to(device) if "draws" in state else none, none
        if "logits" in state:
            options = FiniteSet(tuple(state["options"]))
            laws = [Categorical.of(logits, options) for logits in state["logits"].to(device)]
        space = {"period": state["period"], "counts": tuple(state.get("counts", ()))}
        if "walls" in state:
            space["walls"] = Box(*map(tuple, state["walls"]))
        tables = none
        if "table" in state and torch.device(device) == torch.device("cpu"):
            tables = _parsed_masses(state["table"])
        prices = state["price"].to(device) if "price" in state else none
        crowds = tuple(
            CROWD.parse(Crowd, crowd, draws=each, choices=law, price=price, table=table, **space)
            for crowd, each, law, price, table in zip(
                saved, draws, laws, prices, tables, strict=True
            )
        )
        return MeanField(crowds, state["common"].to(device))


def _saved_masses(laws: Sequence[MeshLaw]) -> dict[str, Any]:
    space = STATE_SPACE.dump(laws[0].space)
    space["walls"] = space["walls"] and tuple(space["walls"])
    masses = torch.from_numpy(np.stack([law.mass for law in laws]))
    return {"space": space, "mesh": laws[0].mesh.state_dict(), "masses": masses}


def _parsed_masses(saved: dict[str, Any]) -> list[MeshLaw]:
    space = STATE_SPACE.parse(StateSpace, saved["space"])
    space = replace(space, walls=space.walls and Box(*space.walls))
    mesh = Mesh.from_state_dict(saved["mesh"])
    return [MeshLaw(space, mesh, mass) for mass in saved["masses"].cpu().numpy()]


def _saved_tables(crowds: Sequence[FiniteCrowd]) -> dict[str, Any]:
    first = crowds[0]
    sizes = {"states": first.states.counts, "options": first.options.counts, "count": first.count}
    keys = TABLES if first.price is None else (*TABLES, "price")
    return sizes | {key: torch.stack([getattr(c, key) for c in crowds]) for key in keys}


def _parsed_tables(saved: dict[str, Any], device: torch.device | str) -> list[FiniteCrowd]:
    states, options = (FiniteSet(tuple(saved[key])) for key in ("states", "options"))
    mass, joint, logits = (saved[key].to(device, copy=True) for key in TABLES)
    prices = saved["price"].to(device) if "price" in saved else [None] * len(mass)
    return [
        FiniteCrowd(states, options, mass[s], joint[s], logits[s], s, saved["count"], prices[s])
        for s in range(len(mass))
    ]


def has_exploded(y: Tensor) -> bool:
    """Tell whether some of the states `y` [steps, ..., d] are absurdly far from the rest."""
    distances = (y - y[0].mean()).abs().amax(-1)
    start = max(float(y[0].abs().max()), 1.0)
    usual = min(max(float(distances.nanmedian()), start), _EXPLOSION * start)
    return not float(distances.max()) <= _EXPLOSION * usual
