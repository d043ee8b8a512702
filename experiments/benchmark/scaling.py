"""How the cost of `policy=auto` grows with N, with its sampled states and with the particles."""

import time
import timeit
from dataclasses import replace
from typing import Any

import torch

import mfgtorch as mfg
from experiments.runs import markdown, parser
from experiments.walkers import Walkers
from mfgtorch.bellman import backward_induction
from mfgtorch.model import Model
from mfgtorch.policies import AutoPolicy
from mfgtorch.randomness import stream
from mfgtorch.simulation import GameSimulator, simulate_forward
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.refinement import Effort
from mfgtorch.storage import write_csv

_LEVEL = 1  # at which most default runs end
_ENTROPY, _SETTINGS = mfg.ShannonEntropy(0.2), mfg.Settings(progress=False)


def _trained(game: Walkers) -> AutoPolicy:
    skip = mfg.Evaluation(exploitability=False)
    policy = mfg.solve(game, _ENTROPY, settings=_SETTINGS, evaluate=skip, solver="learner").policy
    assert isinstance(policy, AutoPolicy)
    return policy


@torch.no_grad()
def _seconds(
    game: Walkers, policy: AutoPolicy, samples: int = 1, particles: int = 1
) -> tuple[float, float]:
    """Time one backward pass that chooses its features afresh, and one population."""
    simulator = GameSimulator(Model(game), _ENTROPY)
    effort = Effort.at(_LEVEL, policy.layout, _SETTINGS)
    effort = effort._replace(samples=samples * effort.samples, members=particles * effort.members)

    def population() -> mfg.MeanField:
        return simulate_forward(simulator.stratified(policy, 1, effort.members, stream(0)))

    def backward_pass() -> None:
        parts = (simulator.model, _ENTROPY, policy, field, effort, 0, Bases())
        list(backward_induction(FittedBackup(*parts, renew=True)))

    field = population()
    first, second = (
        min(timeit.repeat(part, timer=time.process_time, number=1, repeat=5))
        for part in (backward_pass, population)
    )
    return first, second


def scaling() -> list[dict[str, Any]]:
    """Each size in turn at ten times its default, as ratios to the default's times."""
    torch.set_num_threads(1)
    game = Walkers()
    longer, policy = replace(game, N=10 * game.N), _trained(game)
    sizes = {
        "default": _seconds(game, policy),
        "10 N": _seconds(longer, _trained(longer)),
        "10 times the states": _seconds(game, policy, samples=10),
        "10 times the particles": _seconds(game, policy, particles=10),
    }
    base = sizes["default"]
    return [
        {
            "size": name,
            "backward pass, seconds": backward_pass,
            "backward pass, ratio": backward_pass / base[0],
            "population, seconds": population,
            "population, ratio": population / base[1],
        }
        for name, (backward_pass, population) in sizes.items()
    ]


def main() -> None:
    out, rows = parser(__doc__).parse_args().out, scaling()
    write_csv(out / "benchmark_scaling.csv", rows)
    print(markdown(rows))


if __name__ == "__main__":
    main()
