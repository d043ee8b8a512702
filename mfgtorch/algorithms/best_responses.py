"""Fictitious play and damped best responses."""

from dataclasses import dataclass, field

from mfgtorch.algorithms.base import Algorithm, AlgorithmState
from mfgtorch.algorithms.mdp import MeanFieldMDP
from mfgtorch.equilibrium import FictitiousPlay, UpdateRule, is_weighted_mean, share_of
from mfgtorch.errors import SettingError, check_instance

_TRACE = 1e-200  # the mass of a state that nobody visits


@dataclass(frozen=True)
class BestResponses(Algorithm):
    """In each step a share w of the agents changes to the best response b to the crowd:

        π(u | x) ∝ (1 - w) μ^π(x) π(u | x) + w μ^b(x) b(u | x).

    The `rule` gives w. `FictitiousPlay()` weighs all policies so far alike (Perrin et al., 2020),
    and its error falls as 1/k at best. `Damped(w)` is faster if it converges, but without a
    temperature it cycles wherever the equilibrium is mixed.
    """

    rule: UpdateRule = field(default_factory=FictitiousPlay)

    def __post_init__(self) -> None:
        check_instance("rule", self.rule, UpdateRule, "an update rule, such as mfg.Damped(0.5)")
        if not is_weighted_mean(self.rule):
            remedy = "on a grid a rule can give only its share; use solver=learner"
            raise SettingError("mean_field", type(self.rule).__name__, remedy)

    def init(self, problem: MeanFieldMDP) -> AlgorithmState:
        # The even law on a lattice of real actions is an accident of its range, so it has no part.
        return {"policy": problem.uniform(), "policies": int(problem.has_finite_actions)}

    def step(self, problem: MeanFieldMDP, state: AlgorithmState) -> AlgorithmState:
        flow = problem.flow(state["policy"])
        response = problem.greedy(problem.q_values(flow))
        policies = state["policies"] + 1
        share = share_of(self.rule, policies) if state["policies"] else 1.0

        keeping = (1 - share) * (problem.masses(flow)[:-1, :, None] + _TRACE)
        changing = share * (problem.masses(problem.flow(response))[:-1, :, None] + _TRACE)
        policy = (keeping * state["policy"] + changing * response) / (keeping + changing)
        return {"policy": policy, "policies": policies}
