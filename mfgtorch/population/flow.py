"""The population through time."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from mfgtorch.population.circle import moments
from mfgtorch.population.crowd import Crowd

_OTHERS = ("period", "step", "laws")
_TENSORS = tuple(f.name for f in fields(Crowd) if f.init and f.name not in _OTHERS)


@dataclass(frozen=True)
class MeanField:
    """The crowd at steps 0 … N; `mean_field[s]` is one of them.

    Nobody acts at step N, so the last crowd repeats the action law of step N - 1.
    """

    crowds: tuple[Crowd, ...]
    common: Tensor  # [N, C, 1, c], the standard normal common noise of each scenario

    def __post_init__(self) -> None:
        numbered = (c if c.step == s else replace(c, step=s) for s, c in enumerate(self.crowds))
        object.__setattr__(self, "crowds", tuple(numbered))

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

    def thinned(self, count: int) -> "MeanField":
        """The same moments, with only the first `count` particles of each scenario."""
        crowds = tuple(
            replace(c, particles=c.particles[:, :count], actions=c.actions[:, :count])
            for c in self.crowds
        )
        return MeanField(crowds, self.common)

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and numbers, for a checkpoint."""
        flows = {name: torch.stack([getattr(c, name) for c in self.crowds]) for name in _TENSORS}
        return {**flows, "common": self.common.clone(), "period": self[0].period}

    @staticmethod
    def from_state_dict(state: dict[str, Any], device: torch.device | str = "cpu") -> "MeanField":
        """The inverse of `state_dict`."""
        crowds = tuple(
            Crowd(
                period=state["period"],
                step=step,
                **{name: state[name][step].to(device, copy=True) for name in _TENSORS},
            )
            for step in range(len(state["mean"]))
        )
        return MeanField(crowds, state["common"].to(device))
