"""What a backward pass leaves: the residual of the fixed point, and a population's state."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch

from mfgtorch.approximation import Basis
from mfgtorch.bellman import backward_induction, parsed_fit, saved_fit
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import Anderson, head_metric
from mfgtorch.model import Model
from mfgtorch.population import MeanField
from mfgtorch.simulation import unbounded_payoff
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.guards import RunawayGuard
from mfgtorch.solvers.fitted_value.tuning import TUNING
from mfgtorch.storage.records import BASIS, State
from mfgtorch.storage.solver_states import RUNAWAY_GUARD


class PassSummary(NamedTuple):
    """What a whole backward pass found, apart from the laws."""

    size: float  # of the largest coordinate's actions
    misfit: float
    value_misfit: float
    payoff: float
    lost: float  # the largest share of the crowd that has no best response in one step
    lost_step: int


def set_residuals(backup: FittedBackup, anderson: Anderson) -> PassSummary:
    """Find the best response, and give `anderson` the residual of each step's weights."""
    policy, space, steps = backup.policy, backup.model.action_space, []
    for step, laws, renewed, quality, shortfall in backward_induction(backup):
        head, dim = policy.head(step), policy.layout.free_dim
        laws.adopt_basis(head, anderson, renewed)
        weights = head.weights.data
        if shortfall:  # the policy takes over from the incumbent
            weights[:] = torch.cat([shortfall.weights, laws.weights[:, 2 * dim :]], 1)
        if backup.first or not backup.entropy.exploring:  # the old variances mean nothing
            weights[:, dim:] = laws.weights[:, dim:]
        if backup.first and not shortfall:
            # From a bound the way is long in free coordinates, so begin close to the response.
            side = (weights[0, :dim] - space.limit(weights[0, :dim], TUNING.pinned)).sign()
            weights[:, :dim] = torch.where(side != 0, laws.weights[:, :dim], weights[:, :dim])
            weights[0, :dim] += side
        steps.append((quality, laws.weights - weights))

    qualities, residuals = zip(*reversed(steps), strict=True)
    alive = residuals[0].new_tensor([quality.alive for quality in qualities])
    shares = alive / alive.sum()  # each step counts by the agents who are still there
    unit = (shares @ torch.stack([quality.unit for quality in qualities]).square()).sqrt()
    for step, (quality, residual) in enumerate(zip(qualities, residuals, strict=True)):
        metric = head_metric(quality.root * (len(shares) * shares[step]).sqrt(), unit)
        anderson.set_residual(policy.head(step).weights, residual, metric)
    means, deviations = (shares @ torch.stack([quality.misfit for quality in qualities])).chunk(2)
    worst = max(range(len(qualities)), key=lambda step: qualities[step].lost)
    return PassSummary(
        float(unit.max()),
        float(torch.maximum((means / unit.square()).mean(), deviations.mean()).sqrt()),
        (backup.terminal_misfit + sum(each.alive * each.value_misfit for each in qualities)) ** 0.5,
        qualities[0].payoff,
        qualities[worst].lost,
        worst,
    )


@dataclass
class FittedPopulation:
    """The state that one backward pass leaves to the next."""

    guard: RunawayGuard = field(default_factory=RunawayGuard)
    bases: Bases = field(default_factory=Bases)
    payoff: float = 0.0

    def observe(
        self, summary: PassSummary, model: Model, entropy: Regulariser, flow: MeanField
    ) -> None:
        """Note a pass against `flow`, and end the run if the game has no best response."""
        endless = partial(unbounded_payoff, model, entropy, flow.crowds)
        self.guard.check(summary.lost, summary.lost_step, summary.size, endless)
        self.guard.check_not_empty(flow, model.name)
        self.payoff = summary.payoff

    def save_state(self) -> State:
        return {
            "guard": RUNAWAY_GUARD.dump(self.guard),
            "terminal": self.bases.terminal and BASIS.dump(self.bases.terminal),
            "value": self.bases.value and saved_fit(self.bases.value),
            "boundaries": {
                step: BASIS.dump(basis) for step, basis in self.bases.boundaries.items()
            },
            "payoff": self.payoff,
        }

    @staticmethod
    def from_state(state: State) -> "FittedPopulation":
        boundaries = {step: BASIS.parse(Basis, each) for step, each in state["boundaries"].items()}
        terminal, value = state["terminal"], state.get("value")
        bases = Bases(
            terminal and BASIS.parse(Basis, terminal), boundaries, value and parsed_fit(value)
        )
        guard = RUNAWAY_GUARD.parse(RunawayGuard, state["guard"])
        return FittedPopulation(guard, bases, state["payoff"])
