"""What the sweeps keep for one population, beside its policy."""

from dataclasses import dataclass, field
from typing import Any

from mfgtorch.policies.features import Basis
from mfgtorch.training.sweeps.bounds import Watch


@dataclass
class Side:
    """The bases are those of the last `Sweep`."""

    watch: Watch = field(default_factory=Watch)
    terminal: Basis | None = None
    landings: dict[int, Basis] = field(default_factory=dict)
    payoff: float = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {
            "watch": vars(self.watch),
            "terminal": self.terminal and self.terminal._asdict(),
            "landings": {step: basis._asdict() for step, basis in self.landings.items()},
            "payoff": self.payoff,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> "Side":
        landings = {step: Basis(**basis) for step, basis in state["landings"].items()}
        return Side(Watch(**state["watch"]), Basis(**state["terminal"]), landings, state["payoff"])
