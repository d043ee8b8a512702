"""A game and its steady state, checked once for all that is asked about shocks to them."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import cast

from mfgtorch.analysis.attributes import Variation, check_same_numbers
from mfgtorch.arrays import Array
from mfgtorch.equilibrium import SteadyState
from mfgtorch.errors import ConvergenceWarning, SettingError, check_instance, warn_caller
from mfgtorch.games import Game, Populations, Problem, games_of, is_stationary
from mfgtorch.model import (
    Model,
    check_declarations,
    discount_of,
    on_cpu,
    readers_of,
    thawed,
    with_bonus,
)
from mfgtorch.policies import policies_of
from mfgtorch.reporting.result import Result
from mfgtorch.runs.trained import Trained, steady_states

LEFT = 0.01  # of a response's peak, which may be left at the end of the horizon


class Steady:
    """The `games` of the populations of `problem`, whose stationary equilibrium is `answer`."""

    def __init__(self, problem: Problem, answer: Result | Trained) -> None:
        check_instance("game", problem, Game | Populations, "a Game, or Populations")
        check_instance("steady", answer, Result | Trained, "the Result of mfg.solve(game)")
        check_declarations(problem)
        if not is_stationary(problem):
            remedy = "a shock hits a steady state; give a game with T = inf"
            raise SettingError("T", problem.T, remedy)
        self.answer = answer
        self.trained = Trained(answer.policy, answer.mean_field, answer.config, answer.supplements)
        self.entropy = answer.entropy
        self.games = cast(dict[str, Game], games_of(thawed(problem)))
        self._check_answer()
        if self.tables:
            self.games = {name: on_cpu(game) for name, game in self.games.items()}
        if isinstance(answer, Result) and not answer.converged:
            what = "steady has not converged, and its error will pass for a response"
            warn_caller(f"{what}; solve it until it has", ConvergenceWarning)

    @cached_property
    def tables(self) -> dict[str, SteadyState]:
        """Each population's tables, if they have been solved on a grid."""
        return steady_states(self.trained)

    @cached_property
    def models(self) -> dict[str, Model]:
        return {name: self.model_of(name, game) for name, game in self.games.items()}

    def model_of(self, name: str, game: Game) -> Model:
        """Return a `game` of the population `name`, as the steady state's solver would see it."""
        sampled = self.answer.config["actions"] == "sampled"
        return Model(with_bonus(game, self.entropy), sampled, "cpu", name)

    def variation(
        self, population: str, names: Iterable[str], trials: Iterable[Mapping[str, Array]]
    ) -> Variation:
        """Vary the attributes with these `names` in the game of one `population`."""
        keys = {name: f"{population}.{name}".lstrip(".") for name in names}
        return Variation(self.games[population], keys, trials)

    def readers(self, population: str, variation: Variation) -> set[str]:
        """List the functions that read what a `variation` changes."""
        return readers_of(self.models, population, variation.game, variation.varying)

    def check_read(self, population: str, variation: Variation, values: dict[str, Array]) -> None:
        """Refuse a `variation` to some `values` that could have no effect."""
        discounts = map(discount_of, (variation.game, variation.game_with(values)))
        if len(set(discounts)) == 1 and not self.readers(population, variation):
            raise variation.refusal(
                "no function of a step reads it, so it could have no effect; read it from self in "
                "one of those, or choose another"
            )

    def _check_answer(self) -> None:
        answer = self.answer
        config = answer.config
        if not answer.policy.layout.stationary:
            raise _refusal("its horizon is finite; give the result of the game with T = inf")
        if list(policies_of(answer.policy)) != list(self.games):
            raise _refusal("it has other populations than the game; give the game's own result")
        if config["goal"] != "nash":
            raise _refusal(
                "it has goal=planner, and its value function lacks what agents do to each other "
                "after the horizon; give a Nash equilibrium"
            )
        if config["continuous"]:
            raise _refusal("a response is that of the game's own dt; solve it without continuous")

        check_same_numbers("steady", self.games, config)


def _refusal(remedy: str) -> SettingError:
    return SettingError("steady", "<a result>", remedy)
