"""The study of a policy in a game without an end."""

from functools import cached_property

import torch

from mfgtorch.bellman import ValueFunction
from mfgtorch.errors import NoEquilibriumError
from mfgtorch.evaluation.contradictions import REPLICATES
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.stationary_trial import StationaryTrial
from mfgtorch.policies import blank_policy
from mfgtorch.population import MeanField
from mfgtorch.randomness import stream
from mfgtorch.simulation import EndlessParticles, settle
from mfgtorch.solvers.fitted_value.backup import Bases
from mfgtorch.solvers.fitted_value.endless import EndlessBackup, examine


class StationaryStudy(GameStudy):
    """Its crowd is the policy's stationary law, and its paths end in the value function."""

    @cached_property
    def population(self) -> MeanField:
        if self.known is not None:
            return self.known
        populations = [
            EndlessParticles(
                team.simulator.model,
                team.policy,
                self.effort.members,
                stream(self.seed, "final", name),
            )
            for name, team in self.teams.items()
        ]
        flow, steps, arrived = settle(populations)
        if flow is None or not arrived:
            raise NoEquilibriumError.restless("", f"agents have not settled after {steps:,} steps")
        return flow.of(self.model.name)

    def trial(self, flow: MeanField, values: ValueFunction | None = None) -> StationaryTrial:
        return StationaryTrial(
            self.simulator, self.policy, flow, self._tried_paths, self.seed, values
        )

    @torch.no_grad()
    def gain(self, players: int | None = None, fitted: bool = False) -> Interval:
        """Sum over the crowd what the policy's actions fall short of a fitted best response's."""
        model, flow, seed = (
            self.model,
            self.population,
            stream(self.seed, "deviation").initial_seed(),
        )
        self.simulator.calibrate(self.policy, flow)
        parts = (blank_policy(self.policy.layout, model.device), flow, self.effort, seed, Bases())
        backup = EndlessBackup(
            model,
            self.simulator.entropy,
            *parts,
            renew=True,
            anticipate=False,
            incumbent=self.policy,
        )
        losses = examine(backup).losses
        return Interval.of(
            torch.stack([losses[i::REPLICATES].nanmean() for i in range(REPLICATES)])
        )
