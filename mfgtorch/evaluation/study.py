"""The evaluations that follow training, for a policy and the population that it induces."""

from dataclasses import dataclass, replace
from functools import cached_property

from mfgtorch.errors import GameError, SettingError, check_count
from mfgtorch.evaluation.deviation import Interval, deviation_gain, replicate
from mfgtorch.evaluation.players import PlayersSimulator
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation.checks import check_functions
from mfgtorch.simulation.noise import stream
from mfgtorch.simulation.simulator import GameSimulator, Request, Simulator
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.steps import AdamStep, NaturalStep

MOST_PLAYERS = 10_000
_POPULATION_ENTRIES, _MOST_PARTICLES = 2**22, 2**16
_PILOT = 256
_PLAYER_ENTRIES, _MOST_GAMES = 2**20, 2**13  # for each step of a deviation's training


@dataclass(frozen=True)
class Evaluation:
    """The `evaluate` config group."""

    exploitability: bool | None = None  # estimate it; None does so where no exact figure exists
    players: tuple[int, ...] = ()  # sizes of finite games in which to try a deviation

    def __post_init__(self) -> None:
        for count in self.players:
            check_count("players", count, least=2)
            if count > MOST_PLAYERS:
                raise SettingError("players", count, f"give at most {MOST_PLAYERS} players")


class Study:
    """Simulates `policy` on noise that training never used."""

    def __init__(
        self, simulator: Simulator, policy: Policy, particles: int, seed: int, pathwise: bool
    ) -> None:
        self.simulator, self.policy, self.particles = simulator, policy, particles
        self.seed, self.pathwise = seed, pathwise or not policy.linear

    @cached_property
    def population(self) -> MeanField:
        """The flow that the policy induces, with more particles where they are cheap."""
        cheap = min(_MOST_PARTICLES, _POPULATION_ENTRIES // self._entries)
        particles = max(self.particles, 1 << max(cheap.bit_length() - 1, 0))
        self._calibrate()
        return self.simulator.population(self.policy, particles, stream(self.seed, "final"))

    def value(self) -> Interval:
        """The policy's payoff in that population."""
        policy, paths = self.policy, max(256, min(2**14, 2**19 // self._entries))
        request = Request(policy, self.population, paths, "importance", stream(self.seed, "value"))
        return Interval.of(replicate(self.simulator, request, policy.vector()[None])[:, 0])

    def exploitability(self) -> Interval:
        """A lower bound on what one agent of the continuum gains by deviating."""
        if not isinstance(self.simulator, GameSimulator):
            method = self._scaled(Optimizer.black_box())
        else:
            most_paths = 8192 if self._entries <= 8 else 2048
            method = self._method(self.pathwise and self._differentiable, most_paths)
        return deviation_gain(self.simulator, self.policy, self.population, method, self.seed)

    def among(self, players: int) -> Interval:
        """A lower bound on what one of `players` gains by deviating."""
        assert isinstance(self.simulator, GameSimulator)
        field = self.population  # it settles the quadrature, which the cost depends on
        simulator = PlayersSimulator(self.simulator, self.policy, players)
        cost = players * simulator.steps * simulator.dynamics.entries
        games = _PLAYER_ENTRIES // (cost if self._differentiable else 4 * cost)
        games = 1 << (min(max(games, 8), _MOST_GAMES).bit_length() - 1)
        method = self._method(self._differentiable, games)
        method = replace(method, paths=max(games // 4, 8), max_paths=games, double_every=6)
        return deviation_gain(simulator, self.policy, field, method, self.seed)

    def _calibrate(self) -> None:
        """Choose the quadrature, on a small population."""
        if isinstance(self.simulator, GameSimulator):
            pilot = self.simulator.population(self.policy, _PILOT, stream(self.seed, "pilot"))
            self.simulator.calibrate(self.policy, pilot)

    @property
    def _entries(self) -> int:
        return self.simulator.steps * self.policy.layout.state_dim

    @cached_property
    def _differentiable(self) -> bool:
        assert isinstance(self.simulator, GameSimulator)
        try:
            check_functions(self.simulator.dynamics, differentiable=True)
        except GameError:
            return False
        return True

    def _method(self, pathwise: bool, most_paths: int) -> Optimizer:
        if pathwise:
            return self._scaled(Optimizer.pathwise())
        method = Optimizer(paths=min(256, most_paths), max_paths=most_paths)
        return method if self.policy.linear else self._scaled(replace(method, step=NaturalStep()))

    def _scaled(self, method: Optimizer) -> Optimizer:
        """Natural steps take their scale from the temperature, so without one use Adam."""
        return method if self.simulator.entropy.total else replace(method, step=AdamStep())
