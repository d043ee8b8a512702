"""The study of a policy in a `Game`, whose functions can be called at any state."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

from mfgtorch.bellman import ValueFits, ValueFunction
from mfgtorch.equilibrium import Hints, Settings
from mfgtorch.errors import DivergenceError, GameError
from mfgtorch.evaluation.audit import Audit, BestDeviation
from mfgtorch.evaluation.contradictions import STEADY_STEPS, Trial
from mfgtorch.evaluation.deviation import REPLICATES, Interval, deviation_gain
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.evaluation.players import PlayersSimulator, Team
from mfgtorch.evaluation.scores import Scores
from mfgtorch.evaluation.study import Attempts, Deviations, Study, Verdict
from mfgtorch.evaluation.verdict import judge_in_game
from mfgtorch.games import Stretch
from mfgtorch.model import check_functions, check_played, moved_to_cpu
from mfgtorch.policies import AutoPolicy, Policy, SmoothPolicy, StepwisePolicy, blank_policy
from mfgtorch.population import MeanField, check_remaining
from mfgtorch.randomness import stream
from mfgtorch.simulation import Cut, GameSimulator, Request, simulate_forward
from mfgtorch.solvers.fitted_value.backup import Bases
from mfgtorch.solvers.fitted_value.evaluation import PolicyEvaluation
from mfgtorch.solvers.fitted_value.refinement import Effort
from mfgtorch.solvers.grid.certificate import Certificate, certify
from mfgtorch.solvers.grid.exploitability import IN_TAILS, Figures
from mfgtorch.solvers.grid.reach import why_no_grid
from mfgtorch.solvers.policy_gradient.estimators import CoordinateEstimator
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.steps import NaturalStep

_PILOT = 256  # particles on which the quadrature is chosen
_TRIED, _TRIED_ENTRIES = 1024, 2**22  # paths of a trial, and the numbers in one of its steps
_STRIDE, _KNOTS = 0.1, 2  # of a deviation where agents leave or jump
_FAR = 0.05  # from a best response
_PLAYER_ENTRIES, _MOST_GAMES = 2**20, 2**13  # for each step of a deviation's training
_SLACK = 1.5  # between the audit's figure and the upper end of its interval


class GameStudy(Study):
    """Audits the population `name` of `teams`, with a crowd never smaller than a default run's.

    Any other populations keep to the flows that accompany that of the `hints`.
    """

    simulator: GameSimulator

    def __init__(
        self,
        teams: Mapping[str, Team],
        name: str,
        settings: Settings,
        seed: int,
        hints: Hints,
        planning: bool = False,
    ) -> None:
        super().__init__(*teams[name], settings, seed)
        self.model, self.teams, self.planning = self.simulator.model, teams, planning
        self.known = hints.flow and hints.flow.of(name)
        self.certificate: Certificate | None = None
        level = int(self.model.state_dim <= 2) if hints.level is None else hints.level
        scenarios = settings.scenarios if (settings.scenarios or 0) > 32 else None
        ample = Settings(particles=max(settings.particles, Settings.particles), scenarios=scenarios)
        efforts = [Effort.at(lower, self.policy.layout, ample) for lower in range(level, -1, -1)]
        effort = next((e for e in efforts if 8 * e.samples <= self.usage.allowance), efforts[-1])
        share, least = 1 / (8 * effort.scenarios), max(256 // effort.scenarios, 8)
        self.effort = effort._replace(members=self.affordable(effort.members, share, least))

    @cached_property
    def population(self) -> MeanField:
        if self.known is not None:
            self.simulator.calibrate(self.policy, self.known)
            return self.known
        if isinstance(self.policy, StepwisePolicy):
            return self.audit.field
        self._calibrate(self.policy)
        return super().population

    @cached_property
    def audit(self) -> Audit:
        # The levels of `auto` have measured the noise of its own crowd, unless that is a small one.
        sizes = (self.effort.scenarios, self.effort.members)
        ample = self.known and self.known[0].particles.shape[:2] == sizes
        field = self.population if ample else self._populate(self.policy)
        return Audit(self.simulator, self.policy, field, self.effort, self.seed, self._populate)

    def checks_by_default(self, attempt: Attempts) -> bool:
        return True

    def check_flow(self, flow: MeanField) -> None:
        check_remaining(flow)
        check_played(self.model, self.policy, flow)

    def exact(self, attempt: Attempts) -> Figures | None:
        return None if why_no_grid(self.model.game) else attempt("exploitability", self.certify)

    def certify(self) -> Figures:
        """Compute the exact figures on a grid. The other evaluations then build on them."""
        entropy, steps = self.simulator.entropy, range(self.model.steps + 1)
        others = [self.population[step].company if len(self.teams) > 1 else {} for step in steps]
        with moved_to_cpu(self.model.device):
            certificate = certify(self.model, entropy, self.policy, others, self.usage.count)
        in_tails = self.model.action_space.box and entropy.cross_entropy
        if in_tails and certificate.figures.residual > _FAR > self.audit.best_response.residual:
            raise DivergenceError(IN_TAILS)
        self.certificate = certificate
        return certificate.figures

    def judge(self, claim: Verdict, belief: MeanField, check: bool) -> Verdict:
        return judge_in_game(self, claim, belief, check)

    def best_response(self, fitted: bool = False) -> BestDeviation:
        """Return the grid's best response, or the audit's if there is none or that is `fitted`."""
        exact = self.certificate
        if fitted or exact is None or exact.deviation is None:
            return self.audit.best_response
        gain, error = exact.figures.exploitability, exact.error
        shortfall = Interval(gain, max(gain - error, 0.0), gain + error)
        return BestDeviation(
            exact.deviation.to(self.model.device), shortfall, exact.figures.residual
        )

    def trial(self, flow: MeanField, values: ValueFunction | None = None) -> Trial:
        """Prepare the plain simulation of the policy in `flow`. Endless paths need its `values`.

        Once a shock has faded, agents go on only for as long as in a game without an end.
        """
        game = self.model.game
        cut = None
        if values and isinstance(game, Stretch):
            step = game.shocked_steps + STEADY_STEPS
            if step < self.model.steps:
                cut = Cut(step, lambda x: values.at(step, x[0], flow[step])[None])
        return Trial(self.simulator, self.policy, flow, self._tried_paths, self.seed, cut)

    @property
    def _tried_paths(self) -> int:
        paths = min(_TRIED, max(_TRIED_ENTRIES // self.model.dynamics.entries, 64))
        return self.affordable(paths, 1 / 4, 64)

    def value(self) -> Interval:
        return Interval.of(self._scores(self.policy))

    def value_function(self, flow: MeanField) -> ValueFunction:
        """Return the grid's values of the policy if there are any, and else fit them."""
        if self.certificate and self.certificate.values:
            return self.certificate.values
        self.usage.count(self.effort.samples)
        policy, seed = self.policy, stream(self.seed, "values").initial_seed()
        featured = isinstance(policy, AutoPolicy)
        lender = (
            cast(AutoPolicy, policy) if featured else blank_policy(policy.layout, self.model.device)
        )
        parts = (self.model, self.simulator.entropy, lender, flow, self.effort, seed, Bases())
        evaluation = PolicyEvaluation(*parts, anticipate=False, incumbent=policy)
        return ValueFits(policy.layout, evaluation.values())

    def gain(self, players: int | None = None, fitted: bool = False) -> Interval:
        if players is not None:
            return self._among(players)
        deviation = self.best_response(fitted).deviation
        return Interval.of(self._scores(deviation) - self._scores(self.policy))

    def deviations(self, wanted: bool, options: Evaluation, attempt: Attempts) -> Deviations:
        bound, estimate, fitted = None, None, bool(options.exploitability)
        if wanted:
            bound = attempt("exploitability_lower_bound", partial(self.gain, None, fitted))
            exploitability = partial(self.exploitability, bound, fitted)
            estimate = attempt("exploitability_estimate", exploitability)
        gains = {n: attempt(f"players={n}", partial(self.gain, n)) for n in options.players}
        return Deviations(bound, estimate, gains)

    def exploitability(self, bound: Interval | None, fitted: bool = False) -> Interval:
        """Return the best response's shortfall. The audit's is widened, down to the lower `bound`.

        Errors of the fitted values add to the shortfall about what they take from the bound.
        """
        deviation, shortfall, _ = self.best_response(fitted)
        least = max(bound.low, 0.0) if bound else 0.0
        if shortfall is None:
            return Interval(math.inf, least, math.inf)
        if self.certificate and deviation is self.certificate.deviation:
            return replace(shortfall, high=max(shortfall.high, least))
        estimate, low = max(shortfall.estimate, least), min(least, max(shortfall.low, 0.0))
        return Interval(estimate, low, _SLACK * (estimate + shortfall.high - shortfall.estimate))

    def _among(self, players: int) -> Interval:
        field = self.population  # it settles the quadrature, which the cost depends on
        simulator = PlayersSimulator(self.teams, self.model.name, players)
        cost = players * len(self.teams) * simulator.steps * self.model.dynamics.entries
        models = [team.simulator.model for team in self.teams.values()]
        discontinuous = any(m.has_exits or m.events or m.action_space.choices for m in models)
        differentiable = not discontinuous and self._differentiable
        games = _PLAYER_ENTRIES // (cost if differentiable else 4 * cost)
        games = 1 << (min(max(games, 8), _MOST_GAMES).bit_length() - 1)
        method, correction = Optimizer(), None
        if discontinuous:  # only long strides in a few numbers can see a jump of the payoff
            method = self._scaled(Optimizer(CoordinateEstimator(_STRIDE), NaturalStep()))
            correction = SmoothPolicy(_KNOTS, initial_variance=1.0)
        elif differentiable:
            method = self._scaled(Optimizer.pathwise())
        elif not self.policy.linear:
            method = self._scaled(replace(method, step=NaturalStep()))
        method = replace(method, paths=max(games // 4, 8), max_paths=games, double_every=6)
        return deviation_gain(simulator, self.policy, field, method, self.seed, correction)

    def _populate(self, policy: Policy) -> MeanField:
        """Simulate the flow of `policy`. Every policy's population meets the same noise."""
        self._calibrate(policy)
        effort, generator = self.effort, stream(self.seed, "final")
        particles = self.simulator.stratified(policy, effort.scenarios, effort.members, generator)
        return simulate_forward(particles, others=self.known)

    def _calibrate(self, policy: Policy) -> None:
        """Choose the quadrature, on a small population."""
        if self.model.dynamics.adaptive:
            others = self.known if len(self.teams) > 1 else None
            pilot = self.simulator.population(policy, _PILOT, stream(self.seed, "pilot"), others)
            self.simulator.calibrate(policy, pilot)

    @cached_property
    def _scores(self) -> Scores:
        # Only the audit's crowd is sure to have enough scenarios.
        field = self.audit.field if self.effort.scenarios > 1 else self.population
        paths, replicates = min(2048, max(128, 2**16 // self.simulator.steps)), REPLICATES
        if self.certificate:  # they only confirm the grid, but small ones would be biased
            paths, replicates = paths // 2, 4
        elif self.policy.linear:  # its rollouts are cheap
            paths *= 2
        elif isinstance(self.policy, StepwisePolicy):  # and these are costly
            paths, replicates = paths // 2, 8
        paths = self.affordable(paths, 1 / (4 * replicates), 4)
        request = Request(self.policy, field, paths, "importance", stream(self.seed, "value"))
        return Scores(self.simulator, request, replicates)

    @cached_property
    def _differentiable(self) -> bool:
        try:
            check_functions({n: t.simulator.model for n, t in self.teams.items()}, True)
        except GameError:
            return False
        return True
