"""What to evaluate after a run."""

from collections.abc import Iterable
from dataclasses import dataclass

from mfgtorch.errors import SettingError, check_choice, check_count

MOST_PLAYERS = 10_000


@dataclass(frozen=True)
class Evaluation:
    """What to measure of a run. It is the `evaluate` config group."""

    exploitability: bool | None = None  # None measures it wherever that is cheap
    players: tuple[int, ...] = ()  # sizes of finite games in which to try a deviation
    reference: str | None = None  # "grid" also solves the game on a grid, to compare with
    time_step: bool = False  # also solve the game with twice the steps
    anarchy: bool | None = None  # also solve for the other goal; None does that for a planner
    every: int | None = None  # also measure the exploitability in each k-th outer iteration

    def __post_init__(self) -> None:
        if isinstance(self.players, str) or not isinstance(self.players, Iterable):
            raise SettingError("players", self.players, "give several sizes, such as [2, 10]")
        object.__setattr__(self, "players", tuple(self.players))
        for count in self.players:
            check_count("players", count, least=2)
            if count > MOST_PLAYERS:
                raise SettingError("players", count, f"give at most {MOST_PLAYERS} players")
        if self.every is not None:
            check_count("every", self.every)
        if self.reference is not None:
            check_choice("reference", self.reference, ["grid"])
        if not isinstance(self.time_step, bool):
            raise SettingError("time_step", self.time_step, "give true or false")
        if not isinstance(self.anarchy, bool | None):
            raise SettingError("anarchy", self.anarchy, "give true or false")
