"""What fitted value iteration keeps for one population, beside its policy."""

from dataclasses import dataclass, field
from functools import partial

from mfgtorch.approximation import Basis
from mfgtorch.model import Model
from mfgtorch.population import MeanField
from mfgtorch.solvers.fitted_value.backup import Bases
from mfgtorch.solvers.fitted_value.guards import RunawayGuard, pays_without_end
from mfgtorch.solvers.fitted_value.residual import PassSummary
from mfgtorch.storage.records import BASIS, State
from mfgtorch.storage.solver_states import RUNAWAY_GUARD


@dataclass
class FittedPopulation:
    """The state that one backward pass leaves to the next."""

    guard: RunawayGuard = field(default_factory=RunawayGuard)
    bases: Bases = field(default_factory=Bases)
    payoff: float = 0.0

    def observe(self, summary: PassSummary, model: Model, flow: MeanField) -> None:
        """Note a pass against `flow`, and end the run if the game has no best response."""
        endless = partial(pays_without_end, model, flow)
        self.guard.check(summary.lost, summary.lost_step, summary.size, endless)
        self.guard.check_not_empty(flow, model.name)
        self.payoff = summary.payoff

    def save_state(self) -> State:
        return {
            "guard": RUNAWAY_GUARD.dump(self.guard),
            "terminal": BASIS.dump(self.bases.terminal),
            "boundaries": {
                step: BASIS.dump(basis) for step, basis in self.bases.boundaries.items()
            },
            "payoff": self.payoff,
        }

    @staticmethod
    def from_state(state: State) -> "FittedPopulation":
        boundaries = {step: BASIS.parse(Basis, each) for step, each in state["boundaries"].items()}
        bases = Bases(BASIS.parse(Basis, state["terminal"]), boundaries)
        guard = RUNAWAY_GUARD.parse(RunawayGuard, state["guard"])
        return FittedPopulation(guard, bases, state["payoff"])
