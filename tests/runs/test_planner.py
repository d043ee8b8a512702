"""A planner counts each agent's effect on whatever the game reads of the crowd."""

import numpy as np
import pytest
import torch
from helpers import Trip, law_at, on_grid, solve, variant
from scipy import optimize

import mfgtorch as mfg

WARM, ALONE = mfg.ShannonEntropy(0.1), mfg.Evaluation(anarchy=False)
READINGS = {
    "mean": lambda x, crowd: (crowd.mean * x)[..., 0],
    "variance": lambda x, crowd: crowd.variance[..., 0] + 0 * x[..., 0],
    "particles": lambda x, crowd: (crowd.particles**2).mean(-2) * x[..., 0],
    "density": lambda x, crowd: crowd.density(x, bandwidth=0.4),
    "action_mean": lambda x, crowd: (crowd.action_mean**2)[..., 0] + 0 * x[..., 0],
}


def one_step(reading):
    def terminal_reward(self, x, crowd):
        return Trip.terminal_reward(self, x, crowd) - READINGS[reading](x, crowd)

    return type("OneStep", (Trip,), {"terminal_reward": terminal_reward})(N=1)


def best_plan(reading):
    """The population's mean payoff, maximised directly over the actions at 25 starting points."""
    z, weights = (torch.from_numpy(a) for a in np.polynomial.hermite_e.hermegauss(25))
    x, w = 0.3 * z, weights / weights.sum()

    def loss(scaled):
        leaf = torch.tensor(scaled, requires_grad=True)
        u = leaf / w.sqrt()
        y = x + u
        mean, square = w @ y, w @ y**2 + 0.09
        kernels = (-((y - y[:, None]) ** 2) / 0.68).exp() / (0.68 * np.pi) ** 0.5
        felt = {
            "mean": mean**2,
            "variance": square - mean**2,
            "particles": square * mean,
            "density": w @ kernels @ w,
            "action_mean": (w @ u) ** 2,
        }
        total = 0.5 * w @ (u**2 + (y - 1) ** 2) + felt[reading]
        total.backward()
        return total.item(), leaf.grad.numpy()

    return x, w, optimize.minimize(loss, np.zeros(25), jac=True).x / w.sqrt().numpy()


@pytest.mark.parametrize("solver", [solve, on_grid])
@pytest.mark.parametrize("reading", READINGS)
def test_the_planner_maximises_the_mean_payoff(reading, solver):
    x, _, best = best_plan(reading)
    result = solver(one_step(reading), WARM, goal="planner", evaluate=ALONE)
    actual = [float(law_at(result, 0, float(state)).mean) for state in x[10:15]]
    assert actual == pytest.approx(best[10:15], abs=0.01)
    assert result.converged and result.metrics.exploitability > 1e-4


@pytest.mark.slow
def test_a_planner_holds_back_a_resource():
    game, entropy = mfg.Cournot(T=1.5, N=3), mfg.ShannonEntropy(0.02)
    result = solve(game, entropy, goal="planner", evaluate=ALONE)
    exact = on_grid(game, entropy, goal="planner")
    assert result.metrics.value == pytest.approx(exact.metrics.value, rel=2e-3)
    assert exact.metrics.value > 1.02 * exact.anarchy.nash.metrics.value
    assert exact.price_of_anarchy is None  # these are profits, not costs


@pytest.mark.slow
def test_one_run_holds_both_goals(tmp_path):
    both = mfg.Evaluation(anarchy=True)
    result = solve(one_step("mean"), WARM, evaluate=both, run_dir=tmp_path)
    assert result.price_of_anarchy > 1.01 and result.anarchy.converged
    assert result.to_json()["anarchy"]["price"] == result.price_of_anarchy
    loaded = mfg.load(tmp_path / "planner")
    assert torch.equal(loaded.policy.vector(), result.anarchy.planner.policy.vector())
    again = solve(one_step("mean"), WARM, evaluate=both, run_dir=tmp_path, resume=True)
    assert again.to_json() == result.to_json()
    with pytest.raises(mfg.SettingError, match="goal=planner: this run has goal=nash"):
        solve(one_step("mean"), WARM, goal="planner", run_dir=tmp_path, resume=True)


def stepwise(x, crowd):
    return -(x - (10 * crowd.mean).round() / 10 - crowd.mean.detach()).square().sum(-1) + x[..., 0]


@pytest.mark.parametrize(
    ("game", "options", "words"),
    [
        (Trip(), {"goal": "planer"}, "did you mean planner"),
        (Trip(), {"policy": mfg.LinearPolicy()}, "policy=LinearPolicy.*goal=planner"),
        (Trip(), {"entropy": mfg.EnhancedEntropy()}, "cross-entropy without bound"),
        (mfg.Populations(a=Trip(), b=Trip()), {}, "several populations"),
        (variant(terminal_reward=stepwise), {}, "autograd misses .* crowd.mean"),
    ],
)
def test_refusals(game, options, words):
    with pytest.raises(mfg.SettingError, match=words):
        solve(game, **{"goal": "planner", **options})
