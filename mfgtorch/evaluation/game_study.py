"""The study of a policy in a `Game`, whose functions can be called at any state."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from mfgtorch.errors import DivergenceError, GameError
from mfgtorch.estimators import CoordinateEstimator
from mfgtorch.evaluation.audit import Audit, Reply
from mfgtorch.evaluation.deviation import REPLICATES, Interval, deviation_gain
from mfgtorch.evaluation.observed_study import ObservedStudy
from mfgtorch.evaluation.players import PlayersSimulator, Team
from mfgtorch.evaluation.scores import Scores
from mfgtorch.evaluation.study import Study
from mfgtorch.grid.exploitability import Certificate, certify
from mfgtorch.policies import GridPolicy, Policy, SmoothPolicy, StepwisePolicy
from mfgtorch.policies.stepwise import policies_of
from mfgtorch.population import MeanField
from mfgtorch.simulation.checks import check_functions
from mfgtorch.simulation.joint import meet, parts_of
from mfgtorch.simulation.march import flows_of
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.rounds import Opaque
from mfgtorch.simulation.simulator import GameSimulator, Request, Simulator
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.settings import Settings
from mfgtorch.training.steps import NaturalStep
from mfgtorch.training.sweeps.refinement import Effort

_PILOT = 256
_STRIDE, _KNOTS = 0.1, 2
_FAR = 0.05  # from a best response
_PLAYER_ENTRIES, _MOST_GAMES = 2**20, 2**13  # for each step of a deviation's training
_SLACK = 1.5  # between the sweep's figure and the upper end of its interval


class GameStudy(Study):
    """Its sweeps work at `level`, with a crowd that is never smaller than a default run's.

    `known` is the policy's own flow, if that has been simulated already. Any other populations keep
    to the flows that accompany it. `rivals` are their simulators and policies, for finite games.
    """

    simulator: GameSimulator

    def __init__(
        self,
        simulator: GameSimulator,
        policy: Policy,
        settings: Settings,
        seed: int,
        level: int | None = None,
        known: MeanField | None = None,
        planning: bool = False,
        rivals: Mapping[str, Team] | None = None,
    ) -> None:
        super().__init__(simulator, policy, settings, seed)
        self.known, self.planning, self.rivals = known, planning, rivals or {}
        if known is not None:
            meet(simulator, known)
        self.certificate: Certificate | None = None
        level = int(policy.layout.state_dim <= 2) if level is None else level
        scenarios = settings.scenarios if (settings.scenarios or 0) > 32 else None
        ample = Settings(particles=max(settings.particles, Settings.particles), scenarios=scenarios)
        efforts = [Effort.at(lower, policy.layout, ample) for lower in range(level, -1, -1)]
        effort = next((e for e in efforts if 8 * e.samples <= simulator.allowance), efforts[-1])
        share, least = 1 / (8 * effort.scenarios), max(256 // effort.scenarios, 8)
        self.effort = effort._replace(members=self.affordable(effort.members, share, least))

    def certify(self) -> Certificate:
        """The exact figures from a grid. The other evaluations then build on them."""
        simulator = self.simulator
        found = certify(simulator.dynamics, simulator.entropy, self.policy, simulator.count)
        crossed = simulator.dynamics.box and simulator.entropy.lambda_ce
        if crossed and found.finding.residual > _FAR and self.audit.reply.residual < _FAR:
            raise DivergenceError(
                "the best reply only collects cross-entropy in the laws' thin tails at a bound"
            )
        self.certificate = found
        return found

    @cached_property
    def audit(self) -> Audit:
        # The levels of `auto` have measured the noise of its own crowd, unless that is a small one.
        ample = self.known and self.known[0].particles.shape[:2] == (
            self.effort.scenarios,
            self.effort.members,
        )
        field = self.population if ample else self._populate(self.policy)
        return Audit(self.simulator, self.policy, field, self.effort, self.seed, self._populate)

    def reply(self, sweep: bool = False) -> Reply:
        """The grid's best response, or the audit's if there is none or a `sweep` is asked for."""
        exact = self.certificate
        if sweep or exact is None or exact.deviation is None:
            return self.audit.reply
        gain, error = exact.finding.exploitability, exact.error
        shortfall = Interval(gain, max(gain - error, 0.0), gain + error)
        return Reply(exact.deviation.to(self.simulator.device), shortfall, exact.finding.residual)

    @cached_property
    def population(self) -> MeanField:
        if self.known is not None:
            self.simulator.calibrate(self.policy, self.known)
            return self.known
        if isinstance(self.policy, StepwisePolicy):
            return self.audit.field
        self._calibrate(self.policy)
        return super().population

    def value(self) -> Interval:
        return Interval.of(self._scores(self.policy))

    def lower_bound(self, sweep: bool = False) -> Interval:
        """What the deviation of `reply` gains, on fresh noise."""
        return Interval.of(self._scores(self.reply(sweep).deviation) - self._scores(self.policy))

    def exploitability(self, bound: Interval | None, sweep: bool = False) -> Interval:
        """The shortfall of `reply`. A sweep's is widened, and reaches down to the lower `bound`.

        Errors of the fitted values add to the shortfall about what they take from the bound.
        """
        reply, least = self.reply(sweep), max(bound.low, 0.0) if bound else 0.0
        found = reply.shortfall
        if found is None:
            return Interval(math.inf, least, math.inf)
        if isinstance(reply.deviation, GridPolicy):
            return replace(found, high=max(found.high, least))
        estimate = max(found.estimate, least)
        low = min(least, max(found.low, 0.0))
        return Interval(estimate, low, _SLACK * (estimate + found.high - found.estimate))

    def among(self, players: int) -> Interval:
        """A lower bound on what one of `players` gains by deviating."""
        field = self.population  # it settles the quadrature, which the cost depends on
        simulator = PlayersSimulator(Team(self.simulator, self.policy), players, self.rivals)
        cost = players * (1 + len(self.rivals)) * simulator.steps * simulator.dynamics.entries
        games = _PLAYER_ENTRIES // (cost if self._differentiable else 4 * cost)
        games = 1 << (min(max(games, 8), _MOST_GAMES).bit_length() - 1)
        method, correction = Optimizer(), None
        if self._leaky:  # leaving is a jump, which only long strides in a few numbers can see
            method = self._scaled(Optimizer(CoordinateEstimator(_STRIDE), NaturalStep()))
            correction = SmoothPolicy(_KNOTS, initial_variance=1.0)
        elif self._differentiable:
            method = self._scaled(Optimizer.pathwise())
        elif not self.policy.linear:
            method = self._scaled(replace(method, step=NaturalStep()))
        method = replace(method, paths=max(games // 4, 8), max_paths=games, double_every=6)
        return deviation_gain(simulator, self.policy, field, method, self.seed, correction)

    def _populate(self, policy: Policy) -> MeanField:
        """Every policy's population meets the same noise."""
        self._calibrate(policy)
        effort, generator = self.effort, stream(self.seed, "final")
        return self.simulator.march(policy, effort.scenarios, effort.members, generator).flow()

    def _calibrate(self, policy: Policy) -> None:
        """Choose the quadrature, on a small population."""
        simulator = self.simulator
        if not (
            simulator.dynamics.sampled or simulator.dynamics.closed_form or simulator.dynamics.box
        ):
            pilot = simulator.population(policy, _PILOT, stream(self.seed, "pilot"))
            simulator.calibrate(policy, pilot)

    @cached_property
    def _scores(self) -> Scores:
        # Only the audit's crowd is sure to have enough scenarios.
        field = self.audit.field if self.effort.scenarios > 1 else self.population
        paths, replicates = min(2048, max(128, 2**16 // self.simulator.steps)), REPLICATES
        if self.certificate:  # they only confirm the grid, but small ones would be biased
            paths, replicates = paths // 2, 4
        elif self.policy.linear:  # its rollouts are cheap
            paths *= 2
        elif isinstance(self.policy, StepwisePolicy):  # and these are dear
            paths, replicates = paths // 2, 8
        paths = self.affordable(paths, 1 / (4 * replicates), 4)
        request = Request(self.policy, field, paths, "importance", stream(self.seed, "value"))
        return Scores(self.simulator, request, replicates)

    @property
    def _leaky(self) -> bool:
        simulators = (self.simulator, *(rival.simulator for rival in self.rivals.values()))
        return any(simulator.dynamics.walls.leaky for simulator in simulators)

    @cached_property
    def _differentiable(self) -> bool:
        if self._leaky:
            return False
        try:
            check_functions(self.simulator.dynamics, differentiable=True)
        except GameError:
            return False
        return True


def studies_of(
    simulator: Simulator,
    policy: Policy,
    settings: Settings,
    seed: int,
    level: int | None = None,
    known: MeanField | None = None,
    planning: bool = False,
) -> dict[str, Study]:
    """One for each population, of the kind that suits the simulator."""
    if isinstance(simulator, Opaque):
        observed = simulator.interacts or isinstance(policy, StepwisePolicy)
        return {"": (ObservedStudy if observed else Study)(simulator, policy, settings, seed)}
    policies = policies_of(policy)
    teams = {name: Team(part, policies[name]) for name, part in parts_of(simulator).items()}
    if known is None and len(teams) > 1:
        count = 1 << (2 * max(settings.particles, Settings.particles) - 1).bit_length()
        marches = {
            name: part.march(own, 1, count, stream(seed, "final", name))
            for name, (part, own) in teams.items()
        }
        known = MeanField.joint(flows_of(marches))
    return {
        name: GameStudy(
            *team,
            settings,
            seed,
            level,
            known and known.of(name),
            planning,
            {key: other for key, other in teams.items() if key != name},
        )
        for name, team in teams.items()
    }
