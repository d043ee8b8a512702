"""Error against trajectories in an agent-based market, beside Stable-Baselines3's PPO."""

import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

import mfgtorch as mfg
from examples.firms import Firms
from experiments import market
from experiments.paper.sheet import Sheet
from experiments.runs import in_parallel, markdown, parser

SEEDS, TUNING_SEEDS = range(3), (100, 101)
BUDGETS = (10_000, 30_000, 100_000, 300_000, 1_000_000)
_FIRMS, _FINALISTS = 1000, 3


class Setting(NamedTuple):
    rate: float  # it falls linearly to 0
    batch: int
    gae_lambda: float
    normalised: bool  # advantages; that changes the entropy's weight, which spoils the deviation


class Shared(VecEnv):  # type: ignore[misc]
    """All firms feed one policy. It sees the time too, and both inputs are standardised."""

    def __init__(self, seed: int) -> None:
        self.firms, self.render_mode = Firms(_FIRMS), None
        self.firms.reset(seed=seed)
        super().__init__(
            _FIRMS, gym.spaces.Box(-np.inf, np.inf, (2,)), gym.spaces.Box(-20, 20, (1,))
        )

    @staticmethod
    def seen(step: int, x: market.Array) -> Any:
        return np.stack([(x - 1) / 0.35, np.full_like(x, (step - 4.5) / 3)], 1).astype(np.float32)

    def reset(self) -> Any:
        return self.seen(0, self.firms.reset()[0][:, 0])

    def step_async(self, actions: Any) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        x, rewards, ended, _, _ = self.firms.step(self.actions)
        shown = self.reset() if ended[0] else self.seen(self.firms.period, x[:, 0])
        return shown, rewards, ended, [{}] * _FIRMS

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.firms, name)] * _FIRMS

    def _unused(self, *_: Any, **__: Any) -> list[Any]:
        return []

    close = set_attr = env_method = env_is_wrapped = _unused


def _ppo(task: tuple[Setting, int, int]) -> tuple[float, float, float]:
    """The errors of the mean action and of its deviation, and the seconds."""
    (setting, budget, seed), start = task, time.perf_counter()
    model = PPO(
        "MlpPolicy",
        Shared(seed),
        learning_rate=lambda left: setting.rate * left,
        n_steps=market.STEPS,
        batch_size=setting.batch,
        n_epochs=4,
        gamma=1.0,
        gae_lambda=setting.gae_lambda,
        normalize_advantage=setting.normalised,
        ent_coef=market.TEMPERATURE * market.DELTA,
        policy_kwargs={"net_arch": [32, 32], "log_std_init": -0.5},
        seed=seed,
        device="cpu",
    ).learn(budget * market.STEPS)

    @torch.no_grad()
    def rule(step: int, x: market.Array) -> tuple[market.Array, market.Array]:
        law = model.policy.get_distribution(torch.from_numpy(Shared.seen(step, x))).distribution
        return law.mean[:, 0].numpy(), law.variance[:, 0].numpy()

    return *market.errors(rule), time.perf_counter() - start


def _ours(task: tuple[int, int]) -> tuple[float, float, float]:
    (budget, seed), start = task, time.perf_counter()
    result = mfg.solve(
        mfg.Environment(Firms(_FIRMS), T=1.0, N=market.STEPS),
        mfg.ShannonEntropy(market.TEMPERATURE),
        settings=mfg.Settings(max_trajectories=budget, tolerance=1e-4, progress=False),
        seed=seed,
    )
    return *market.errors(market.rule_of(result)), time.perf_counter() - start


def _best(
    settings: list[Setting], budget: int, seeds: tuple[int, ...], count: int
) -> list[Setting]:
    marks = in_parallel(_ppo, [(each, budget, seed) for each in settings for seed in seeds])
    errors = np.array(marks)[:, 0].reshape(len(settings), -1).mean(1)
    print(
        markdown([s._asdict() | {"error": e} for s, e in zip(settings, errors, strict=True)]),
        flush=True,
    )
    return [settings[index] for index in errors.argsort()[:count]]


def race(out: Path) -> list[dict[str, Any]]:
    """PPO's setting is chosen on other seeds: first of all, then of the best at a larger budget."""
    grid = itertools.product((1e-3, 3e-3, 1e-2), (1000, 5000), (0.0, 0.95), (False, True))
    finalists = _best([Setting(*each) for each in grid], BUDGETS[2], TUNING_SEEDS[:1], _FINALISTS)
    (setting,) = _best(finalists, BUDGETS[3], TUNING_SEEDS, 1)
    runs = {  # the longest first, so that no core waits for one at the end
        "mfgtorch": in_parallel(_ours, itertools.product(BUDGETS[::-1], SEEDS))[::-1],
        "PPO": in_parallel(_ppo, itertools.product([setting], BUDGETS[::-1], SEEDS))[::-1],
    }
    marks = {name: np.array(own).reshape(len(BUDGETS), len(SEEDS), 3) for name, own in runs.items()}
    sheet = Sheet(1, 2, 5.2)
    for column, name in enumerate(("mean action", "action's standard deviation")):
        axes = sheet.next(f"Error of the {name}", "trajectories", "relative error", log=True)
        axes.set_xscale("log")
        for label, values in marks.items():
            shown = label if column else f"_{label}"  # one legend serves both panels
            sheet.band(shown, np.array(BUDGETS), values[..., column].T, "o-")
    sheet.save(out / "ppo")
    print(setting)
    return [
        {"method": label, "trajectories": budget}
        | dict(zip(("mean action", "deviation", "seconds"), np.median(own, 0), strict=True))
        for label, values in marks.items()
        for budget, own in zip(BUDGETS, values, strict=True)
    ]


if __name__ == "__main__":
    print(markdown(race(parser(__doc__).parse_args().out)))
