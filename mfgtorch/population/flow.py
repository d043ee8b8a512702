"""The population through time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from mfgtorch.errors import SettingError, suggestion
from mfgtorch.population.circle import moments
from mfgtorch.population.crowd import Crowd

_OTHERS = ("period", "step", "laws", "shares", "company")
_TENSORS = tuple(f.name for f in fields(Crowd) if f.init and f.name not in _OTHERS)


@dataclass(frozen=True)
class MeanField:
    """The crowd at steps 0 … N; `mean_field[s]` is one of them.

    Nobody acts at step N, so the last crowd repeats the action law of step N - 1.
    """

    crowds: tuple[Crowd, ...]
    common: Tensor  # [N, C, 1, c], the standard normal common noise of each scenario
    name: str = ""  # of this population, where there are several
    company: Mapping[str, "MeanField"] = field(default_factory=dict)  # the flows of all of them

    def __post_init__(self) -> None:
        numbered = (c if c.step == s else replace(c, step=s) for s, c in enumerate(self.crowds))
        if self.company:
            flows = self.company.items()
            numbered = (
                c.among({name: flow[c.step] for name, flow in flows}) for c in tuple(numbered)
            )
        object.__setattr__(self, "crowds", tuple(numbered))

    @staticmethod
    def joint(flows: Mapping[str, "MeanField"], name: str | None = None) -> "MeanField":
        """The flow `name`, or the first, among all `flows`. A lone one has the empty name."""
        name = next(iter(flows)) if name is None else name
        if not name:
            return flows[name]
        lone = {key: MeanField(tuple(c.among({}) for c in f), f.common) for key, f in flows.items()}
        return MeanField(lone[name].crowds, lone[name].common, name, lone)

    def of(self, name: str) -> "MeanField":
        """The flow of the population `name`."""
        if name and name not in self.company:
            raise SettingError("population", name, f"unknown; {suggestion(name, self.company)}")
        return self if name in ("", self.name) else MeanField.joint(self.company, name)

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
        means, period = torch.stack([crowd.mean for crowd in self.crowds]), self[0].period
        if period is None or means.shape[1] == 1:
            return means.mean((1, 2))
        return moments(means[:, :, 0], period)[0][:, 0]

    @property
    def variance(self) -> Tensor:
        """The states' variance within a scenario, averaged over scenarios, [N + 1, d]."""
        return torch.stack([crowd.variance for crowd in self.crowds]).mean((1, 2))

    @property
    def alive(self) -> Tensor:
        """The share still in the game, averaged over scenarios, [N + 1]."""
        return torch.stack([crowd.alive for crowd in self.crowds]).mean((1, 2, 3))

    def thinned(self, count: int) -> "MeanField":
        """The same moments, with only the first `count` particles of each scenario."""
        crowds = tuple(
            replace(c, particles=c.particles[:, :count], actions=c.actions[:, :count])
            for c in self.crowds
        )
        company = {name: flow.thinned(count) for name, flow in self.company.items()}
        return replace(self, crowds=crowds, company=company)

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and numbers, for a checkpoint."""
        if self.company:
            return {"populations": {name: flow.state_dict() for name, flow in self.company.items()}}
        flows = {name: torch.stack([getattr(c, name) for c in self.crowds]) for name in _TENSORS}
        return {**flows, "common": self.common.clone(), "period": self[0].period}

    @staticmethod
    def from_state_dict(state: dict[str, Any], device: torch.device | str = "cpu") -> "MeanField":
        """The inverse of `state_dict`."""
        if "populations" in state:
            parts = state["populations"].items()
            return MeanField.joint(
                {n: MeanField.from_state_dict(part, device) for n, part in parts}
            )
        crowds = tuple(
            Crowd(
                period=state["period"],
                step=step,
                **{name: state[name][step].to(device, copy=True) for name in _TENSORS},
            )
            for step in range(len(state["mean"]))
        )
        return MeanField(crowds, state["common"].to(device))
