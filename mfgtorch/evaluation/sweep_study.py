"""The evaluations of an `AutoPolicy`, whose deviation is found by a backward sweep."""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mfgtorch.errors import NoBestResponseError
from mfgtorch.evaluation.deviation import Interval, replicate
from mfgtorch.evaluation.study import Study
from mfgtorch.policies import AutoPolicy, Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import GameSimulator, Request, Simulator
from mfgtorch.training.settings import Settings
from mfgtorch.training.sweeps.backward import Sweep
from mfgtorch.training.sweeps.refinement import Effort


class SweepStudy(Study):
    """It works with the `effort` that training ended with, but on noise of its own."""

    policy: AutoPolicy
    simulator: GameSimulator

    def __init__(
        self, simulator: GameSimulator, policy: AutoPolicy, effort: Effort, seed: int
    ) -> None:
        super().__init__(simulator, policy, effort.scenarios * effort.members, seed, pathwise=True)
        self.effort, simulator.scenarios = effort, effort.scenarios

    @cached_property
    def population(self) -> MeanField:
        self._calibrate()
        effort, generator = self.effort, stream(self.seed, "final")
        return self.simulator.stratified_population(
            self.policy, effort.scenarios, effort.members, generator
        )

    def value(self) -> Interval:
        return Interval.of(self._own_scores)

    def exploitability(self) -> Interval:
        return Interval.of(self._scores(self._best_response()) - self._own_scores)

    @cached_property
    def _own_scores(self) -> Tensor:
        return self._scores(self.policy)

    @torch.no_grad()
    def _scores(self, policy: Policy) -> Tensor:
        """Independent estimates of the payoff. Every policy meets the same noise.

        Under common noise each is over two mirrored scenarios, so that the interval covers it.
        """
        simulator, field, scenarios = self.simulator, self.population, self.effort.scenarios
        paths, vector = min(2048, max(128, 2**17 // simulator.steps)), policy.vector()[None]
        request = Request(policy, field, paths, "sobol", stream(self.seed, "value"))
        if scenarios == 1:
            return replicate(simulator, request, vector)[:, 0]
        noise = simulator.noise(replace(request, paths=16 * paths))
        each = simulator.rollout.returns(policy, vector, field, noise)[0].mean(-1)
        return 0.5 * (each[: scenarios // 2] + each[-(scenarios // 2) :])

    @torch.no_grad()
    def _best_response(self) -> AutoPolicy:
        simulator, effort, deviation = self.simulator, self.effort, copy.deepcopy(self.policy)
        sweep = Sweep(
            simulator.dynamics,
            simulator.entropy,
            self.policy,
            self.population,
            effort,
            stream(self.seed, "deviation").initial_seed(),
            anticipate=False,
        )
        try:
            _play_out(sweep, deviation)
        except NoBestResponseError:  # cross-entropy can be unbounded, and any deviation is a bound
            _play_out(replace(sweep, anticipate=True), deviation)
        return deviation


def _play_out(sweep: Sweep, deviation: AutoPolicy) -> None:
    for fit in sweep:
        deviation.head(fit.step).assign(fit.basis, fit.family, fit.weights)


def study_of(
    simulator: Simulator,
    policy: Policy,
    settings: Settings,
    seed: int,
    pathwise: bool,
    effort: Effort | None = None,
) -> Study:
    """The study that suits `policy`."""
    if not isinstance(policy, AutoPolicy):
        return Study(simulator, policy, settings.particles, seed, pathwise)
    assert isinstance(simulator, GameSimulator)
    return SweepStudy(simulator, policy, effort or Effort.at(1, policy.layout, settings), seed)
