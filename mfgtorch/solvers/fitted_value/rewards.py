"""The rewards that depend on the continuation value: cross-entropy, and a planner's."""

from dataclasses import dataclass, replace

from torch import Tensor

from mfgtorch.bellman import (
    ActionBonus,
    BellmanProblem,
    FinalWelfare,
    RewardTerm,
    WeightedStates,
    Welfare,
    externality_of,
    mean_hamiltonian,
)
from mfgtorch.model import Model
from mfgtorch.population import MeanField
from mfgtorch.spaces import FreeLaw, Law


def anticipated_surprise(
    problem: BellmanProblem, law: FreeLaw, cross: float, rough: bool, normalised: bool
) -> RewardTerm:
    """Return λ_CE, which is `cross`, times the surprise of the crowd in `problem` that plays `law`.

    If all play Gibbs's law, that surprise is minus their mean Hamiltonian over λ_SE + λ_CE, up to a
    constant. Anticipating it removes the instability that cross-entropy has otherwise. The constant
    matters only to agents who can leave. If `normalised`, it follows from the laws' normalisation.
    """
    hamiltonian, individual, average = mean_hamiltonian(problem, law, rough)
    total = problem.temperature + cross
    level = hamiltonian.constant
    if normalised:
        level = (total * individual - cross * average) / problem.temperature
        space = problem.model.action_space
        own = (space.law(law) if space.choices else law).entropy()
        level = level + total * own.mean(-1, keepdim=True)
    return ActionBonus(lambda v: -cross / total * (hamiltonian(v) - level))


@dataclass(frozen=True)
class Planner:
    """Pays each agent its effect on `field`. With `check`, it compares autograd to differences."""

    model: Model
    field: MeanField
    check: bool

    def terminal(self, x: Tensor) -> Tensor:
        """Return what the terminal reward gains at the states `x`."""
        return externality_of(self._final, self.field[-1], x, self.model, self.check).level

    def term(self, problem: BellmanProblem, law: Law, landed: Tensor | None) -> RewardTerm:
        """Return the reward at the states of `problem`, in a crowd whose members play `law`."""
        model, crowd, x = self.model, problem.crowd, problem.crowd.particles
        t, agents = model.times[crowd.step], WeightedStates.even(x)
        u, weights = model.dynamics.nodes(model.dynamics.restricted(t, x, law, crowd))
        weights = weights.view(-1, 1, 1) if weights.ndim == 1 else weights[..., 0]
        ends = WeightedStates.even(landed) if landed is not None and model.has_exits else None
        final = self._final if crowd.step == model.steps - 1 else None
        members = replace(problem, x=model.state_space.chart(x), weights=agents.shares)
        welfare = Welfare.of(members, u, weights, ends, final)
        return externality_of(welfare, crowd, problem.x, model, self.check)

    @property
    def _final(self) -> FinalWelfare:
        crowd = self.field[-1]
        return FinalWelfare(self.model, WeightedStates.even(crowd.particles), crowd)
