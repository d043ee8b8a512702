"""A network of the user's own as a policy's body, and other nested objects."""

import pytest
import torch
from commands import command, result
from helpers import Trip, law_at, solve
from torch import nn

import mfgtorch as mfg

FEW = mfg.Optimizer(mfg.PathwiseEstimator(), mfg.NaturalStep(), paths=32, max_paths=32)


class Residual(nn.Module):
    """It keeps none of its arguments, and has most kinds of members."""

    def __init__(self, width):
        super().__init__()
        self.lift, self.gate = nn.LazyLinear(width), nn.Parameter(torch.tensor(0.5))
        self.frozen = nn.Linear(width, width).requires_grad_(False)
        shared = nn.Linear(width, width)
        self.blocks = nn.Sequential(shared, nn.LayerNorm(width), nn.Dropout(0.5), shared)
        self.norm, self.head = nn.BatchNorm1d(width), nn.Linear(width, 1, bias=False)
        self.register_buffer("shift", torch.randn(width), persistent=False)
        self.bend, self.sizes = torch.tanh, (width, 1)

    def forward(self, features):
        hidden = self.bend(self.frozen(self.lift(features)) + self.shift)
        return self.head(self.norm(hidden + self.gate * self.blocks(hidden)))


def seeded(make, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return make()


def brief(body, folder, iterations, **options):
    settings = {"outer_iterations": iterations, "particles": 64}
    options = {"optimizer": FEW, "evaluate": mfg.Evaluation(False), **options}
    policy = mfg.NetworkPolicy(body)
    return solve(Trip(N=3), policy=policy, settings=settings, run_dir=folder, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_it_learns_the_exact_answer(seed):
    body = seeded(lambda: nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1)), seed)
    given = [parameter.clone() for parameter in body.parameters()]
    run = solve(Trip(N=3), policy=mfg.NetworkPolicy(body), seed=seed)
    for x in (0.0, 0.4):
        assert float(law_at(run, 2, x).mean) == pytest.approx((1 - x) / (1 + 1 / 3), rel=0.1)
    assert run.variance == pytest.approx(1, rel=0.03)
    assert all(map(torch.equal, given, body.parameters()))


@pytest.mark.slow
def test_it_resumes_and_loads(tmp_path):
    body = seeded(lambda: Residual(4))
    whole = brief(body, tmp_path / "whole", 3)
    brief(body, tmp_path / "run", 1)
    brief(body, tmp_path / "run", 2, resume=True)
    command(tmp_path, "resume=run", "safe_start=false", "outer_iterations=3")
    assert result(tmp_path / "run") == result(tmp_path / "whole")
    loaded = mfg.load(tmp_path / "run")
    assert torch.equal(law_at(loaded, 1, 0.3).mean, law_at(whole, 1, 0.3).mean)
    assert torch.equal(loaded.policy.body.frozen.weight, body.frozen.weight.double())
    assert not torch.equal(loaded.policy.body.head.weight, body.head.weight.double())
    with pytest.raises(mfg.SettingError, match=r"policy\.body\.\w+"):
        brief(seeded(lambda: Residual(5)), tmp_path / "run", 4, resume=True)


def test_many_parameter_vectors_give_what_each_gives_alone():
    policy = brief(
        seeded(lambda: Residual(3)),
        None,
        1,
        optimizer=mfg.Optimizer(step=mfg.AdamStep(), paths=8, max_paths=8),
    )
    crowd, policy = policy.mean_field[1], policy.policy
    vectors, x = torch.stack([policy.vector(), 0.5 * policy.vector()]), crowd.particles[None]
    together = policy.act(policy.plan(vectors).at(1), x, crowd).mean
    alone = [policy.act(policy.plan(vector[None]).at(1), x, crowd).mean for vector in vectors]
    torch.testing.assert_close(together, torch.cat(alone))


class Wrapped(nn.Linear):
    def __init__(self, after):
        super().__init__(2, 1)
        self.after = after

    def forward(self, features):
        return self.after(super().forward(features))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Linear(5, 1), r"map \[n, 2\] to \[n, 1\]; it raised RuntimeError"),
        (lambda: nn.Linear(2, 3), r"returned \[7, 3\]"),
        (lambda: nn.Linear, "give an instance"),
        (nn.Tanh, "no parameters"),
        (lambda: Wrapped(lambda y: y - y.mean()), "another batch"),
        (lambda: Wrapped(lambda y: 2 * y), "could not be loaded"),
    ],
)
def test_an_unusable_body_is_explained(tmp_path, make, message):
    with pytest.raises(mfg.SettingError, match=message):
        brief(make(), tmp_path, 1)


MINE = """
from dataclasses import dataclass
from torch import nn
import mfgtorch as mfg

@dataclass
class Linked(mfg.LinearQuadratic):
    links: list = None

    def drift(self, t, x, u, crowd):
        return self.links[1](self.links[0](u))

def layers(width):
    return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
"""
MODEL = """
_target_: mine.Linked
N: 2
links:
  - {_target_: torch.nn.Linear, in_features: 1, out_features: 1}
  - {_target_: torch.clamp, _partial_: true, min: -9}
"""
BODIES = [
    """
  _target_: torch.nn.Sequential
  _args_:
    - {_target_: torch.nn.LazyLinear, out_features: 3}
    - {_target_: torch.nn.Tanh}
    - {_target_: torch.nn.Linear, _args_: [3, 1]}
""",
    " {_target_: mine.layers, width: 3}",
]


@pytest.mark.slow
@pytest.mark.parametrize("body", BODIES)
def test_nested_targets_from_yaml(tmp_path, body):
    for group, text in (
        ("model", MODEL),
        ("policy", f"_target_: mfgtorch.NetworkPolicy\nbody:{body}"),
    ):
        (tmp_path / group).mkdir()
        (tmp_path / group / "mine.yaml").write_text(text)
    (tmp_path / "mine.py").write_text(MINE)
    line = ("--config-dir", ".", "model=mine", "policy=mine", "evaluate.exploitability=false")
    command(tmp_path, *line, "outer_iterations=2", "hydra.run.dir=whole")
    command(tmp_path, *line, "outer_iterations=1", "hydra.run.dir=run")
    command(tmp_path, "resume=run", "--config-dir", ".", "outer_iterations=2")
    assert result(tmp_path / "run") == result(tmp_path / "whole")
    assert mfg.load(tmp_path / "run").policy.body[2].in_features == 3
