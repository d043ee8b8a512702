"""Chooses the kind of study that suits a simulator and a policy."""

from collections.abc import Mapping
from typing import cast

from mfgtorch.equilibrium import Hints, Settings
from mfgtorch.evaluation.episode_study import EpisodeStudy
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.network_study import NetworkStudy
from mfgtorch.evaluation.players import Team
from mfgtorch.evaluation.stationary_study import StationaryStudy
from mfgtorch.evaluation.study import Study
from mfgtorch.policies import DeepPolicy, Policy, StepwisePolicy, policies_of
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, OpaqueSimulator, Simulator, simulate_forward


def studies_of(
    simulators: Mapping[str, Simulator],
    policy: Policy,
    settings: Settings,
    seed: int,
    hints: Hints,
    planning: bool = False,
) -> dict[str, Study]:
    """Return a study for each population, of the kind that suits its simulator."""
    if isinstance(opaque := simulators.get(""), OpaqueSimulator):
        if hints.paths or opaque.interacts or isinstance(policy, StepwisePolicy):
            return {"": EpisodeStudy(opaque, policy, settings, seed, hints)}
        return {"": Study(opaque, policy, settings, seed)}
    policies = policies_of(policy)
    teams = {n: Team(cast(GameSimulator, each), policies[n]) for n, each in simulators.items()}
    if policy.layout.stationary:
        if hints.flow is None and len(teams) > 1:  # they settle together, so once is enough
            first = StationaryStudy(teams, next(iter(teams)), settings, seed, hints)
            hints = hints._replace(flow=first.population)
        return {name: StationaryStudy(teams, name, settings, seed, hints) for name in teams}
    if hints.flow is None and len(teams) > 1:
        count = 1 << (2 * max(settings.particles, Settings.particles) - 1).bit_length()
        populations = (
            team.simulator.stratified(team.policy, 1, count, stream(seed, "final", name))
            for name, team in teams.items()
        )
        hints = hints._replace(flow=simulate_forward(*populations))
    kind = NetworkStudy if isinstance(policy, DeepPolicy) else GameStudy
    return {name: kind(teams, name, settings, seed, hints, planning) for name in teams}
