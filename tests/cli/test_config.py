"""Configs compose, agree with the Python defaults, and refuse bad values by name."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfgtorch as mfg
from mfgtorch.config import GROUPS, compose, options, parse, quote
from mfgtorch.runs.choice import choose_solver
from mfgtorch.runs.description import build, describe


@pytest.mark.parametrize(
    "choice", [f"{group}={name}" for group in GROUPS[:-2] for name in options(group)]
)
def test_every_choice_builds_and_survives_a_round_trip(choice):
    words = ["entropy=kl"] * choice.startswith("prior") + [choice]
    words += ["model=epidemic"] * (choice in ("prior=categorical", "entropy=tsallis"))
    config = describe(build(compose(words)), compose(words))
    assert describe(build(config), config) == config
    spelled = compose(words)  # the YAML spells out every setting
    if config["optimizer"] is None:  # apart from those that `policy=auto` has no use for
        spelled |= {key: config[key] for key in ("policy", "optimizer")}
    if choice != "optimizer=auto":
        assert config == spelled


@pytest.mark.parametrize("model", [name for name in options("model") if name != "segregation"])
def test_python_and_yaml_have_the_same_defaults(model):
    job = build(compose([f"model={model}"]))
    assert job.problem == type(job.problem)()
    preferred = job.problem.default_policy()
    solver, policy, optimizer = choose_solver(
        job.problem, job.goal, job.settings, job.mean_field, preferred=preferred
    )
    python = replace(job, solver=solver, policy=policy, optimizer=optimizer)
    assert describe(job) == describe(python)
    assert job.optimizer == (mfg.Optimizer() if job.solver.name == "policy_gradient" else None)
    assert job.settings == mfg.Settings()


def test_no_entropy_overrides_a_preset_s_temperature():
    line = ["model=cournot", "entropy=none"]
    assert build(compose(line) | {"origin": {"overrides": line}}).entropy == mfg.NoEntropy()


def test_the_black_box_presets_agree():
    assert build(compose(["optimizer=black_box"])).optimizer == mfg.Optimizer.black_box()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("lambda_se=-1", "lambda_se=-1.0: .*at least 0"),
        ("entropy=ee lambda_ce=-1", "lambda_ce=-1.0"),
        ("entropy=ee lambda_se=0", "lambda_se=0.0: .*lambda_se > 0"),
        ("entropy=se lambda_ce=0.5", "lambda_ce=0.5: .*entropy=ee"),
        ("entropy=none lambda_se=1", "lambda_se=1.0: .*entropy=se"),
        ("model.D=0", "model.D=0.0: .*greater than 0"),
        ("model.N=0", "model.N=0: .*at least 1"),
        ("model.N=2.5", "model.N=2.5: .*whole number"),
        ("model.N=true", "model.N=True"),
        ("model.A=nan", "model.A=nan: .*finite"),
        ("model.Q=inf", "model.Q=inf"),
        ("model.T=null", "model.T=null"),
        ("+model.Qbar=1", "model.Qbar=1: .*did you mean Q_bar"),
        ("+sed=1", "sed=1: .*did you mean seed"),
        ("seed=-1", "seed=-1"),
        ("actions=Sampled", "did you mean sampled"),
        ("compile=2", "compile=2: .*true or false"),
        ("device=abacus", "device=abacus"),
        ("tolerance=0", "tolerance=0"),
        ("scenarios=8", "scenarios=8: .*no common noise"),
        ("evaluate.players=[1]", "evaluate.players=1"),
        ("model._target_=os.system", "name a subclass"),
        ("model._target_=nowhere.Game", "cannot import"),
        ("policy=neural optimizer=zeroth_order", "optimizer=pathwise"),
        ("optimizer=pathwise entropy=none", "optimizer/step=adam"),
        ("model.N=1e9", "model.N=1000000000: .*GB.*at most 10,000"),
        ("particles=1e9", "particles=1000000000: .*GB"),
        ("optimizer.paths=1e9 optimizer.max_paths=1e9", "optimizer.max_paths=1000000000: .*GB"),
        ("model.N=1000 particles=1e6", "particles=1000000: with model.N=1000 .*GB"),
        ("policy=neural policy.width=1e9", "policy.width=1000000000: .*GB"),
        ("policy=neural policy.width=4000 policy.depth=20", "policy.width=4000: .*GB"),
        ("policy=neural policy.depth=1e9", "policy.depth=1000000000: .*at most 64"),
        ("policy=smooth policy.knots=1e9", "policy.knots=1000000000: .*at most"),
        ("model=systemic_risk model.rho=0.5 scenarios=1e9", "scenarios=1000000000: .*GB"),
        ("model=flocking model.d=1e9", "model.d=1000000000: .*GB"),
        ("model=flocking model.d=5000", "model.d=5000: .*GB"),
        ("model=flocking model.d=300 policy=auto", "model.d=300: .*GB"),
        ("optimizer=black_box optimizer.estimator.points=1e9", "optimizer.estimator.points=1000"),
        ("threads=1e6", "threads=1000000: .*at most"),
        ("inner_steps=1e12", "inner_steps=1000000000000: .*at most"),
    ],
)
def test_bad_values_are_refused_by_name(overrides, message):
    with pytest.raises(mfg.SettingError, match=message):
        build(compose(overrides.split()))


def test_numbers_are_read_as_people_write_them():
    job = build(compose(["particles=1e4", "model.mean0=-.5", "model.N=010", "model.A=2"]))
    assert (job.settings.particles, job.problem.mean0, job.problem.N) == (10_000, -0.5, 10)
    assert (type(job.settings.particles), type(job.problem.A)) == (int, float)


@given(st.text("a =é'\"\\,[]~1_", max_size=12))
def test_any_path_can_be_quoted_for_hydra(text):
    assert parse(f"key={quote(text)}").value() == text
