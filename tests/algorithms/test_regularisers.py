"""Every solver honours a regulariser, or refuses it by name."""

from dataclasses import dataclass

import lightning
import numpy as np
import pytest
import torch
from helpers import Trip, by_default, law_at, trip
from rooms import Rooms, Textbook, table_of
from scipy.optimize import minimize
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal, Uniform

import mfgtorch as mfg
from experiments import regularisers as paper
from mfgtorch.config import compose
from mfgtorch.runs.description import build, describe
from mfgtorch.spaces import tsallis_law

pytestmark = pytest.mark.filterwarnings("ignore::mfgtorch.ConvergenceWarning")


@dataclass
class Pulled(mfg.Regulariser):
    """In `Trip`'s last step the best law is then N((3 - x) / (3 + δ), λ / 3)."""

    first: float = 0.5

    def temperature(self, t):
        return self.first * (1 - 0.5 * t)

    def bonus(self, t, x, u, crowd):
        return -(u - 1).square().sum(-1)


class Doubled(mfg.ShannonEntropy):
    def temperature(self, t):
        return 2 * self.lambda_se


def having(**members):
    return type("Own", (mfg.Regulariser,), {"temperature": lambda self, t: 1.0} | members)()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "learner"},
        {"algorithm": mfg.MirrorDescent(), "settings": {"tolerance": 0.005}},
        pytest.param({"policy": mfg.LinearPolicy()}, marks=pytest.mark.slow),
        pytest.param({"policy": mfg.NeuralPolicy()}, marks=pytest.mark.slow),
    ],
    ids=["grid", "fitted values", "algorithm", "policy gradient", "network"],
)
def test_a_falling_temperature_and_a_bonus_give_the_closed_form(options):
    result = by_default(Trip(N=4), Pulled(), **options)
    law = law_at(result, 3, 0.5)
    assert result.converged
    assert float(law.mean) == pytest.approx(2.5 / 3.25, rel=0.02)
    assert float(law.variance) == pytest.approx(0.5 * 0.625 / 3, rel=0.02)


@pytest.mark.parametrize("name", paper.CASES)
def test_the_paper_s_game_has_riccati_s_answer(name):
    result = by_default(paper.GAME, paper.CASES[name][0], solver="grid")
    assert np.stack([result.gain, result.variance]) == pytest.approx(paper.exact(name), rel=2e-3)


def test_a_subclass_of_shannon_s_entropy_is_honoured_and_has_no_closed_form():
    result = by_default(entropy=Doubled(0.5), solver="grid")
    assert result.variance == pytest.approx(paper.exact("Shannon")[1], rel=2e-3)
    assert result.discrete is None
    with pytest.raises(mfg.SettingError, match="entropy=Doubled: the closed forms"):
        mfg.theory.equilibrium(mfg.LinearQuadratic(), Doubled(0.5))


def test_a_finite_game_under_a_prior_is_an_equilibrium_of_the_textbook():
    result = by_default(Rooms(), mfg.RelativeEntropy(0.3, Categorical(torch.tensor([0.8, 0.2]))))
    textbook = Textbook((0.3,) * 4, tuple(0.3 * np.log([0.8, 0.2])))
    table = table_of(result)
    assert textbook.exploitability(table) < 1e-8
    payoff = textbook.backward(textbook.masses(table), table)[1]
    assert result.metrics.value == pytest.approx(payoff, abs=1e-6)


@pytest.mark.parametrize("q", [0.5, 1.5, 2.0, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_tsallis_s_law_is_the_best_on_the_simplex(q, seed):
    scores = np.random.default_rng(seed).normal(size=5)

    def loss(p):
        return -(p @ scores + 0.7 * (1 - (p**q).sum()) / (q - 1))

    total = {"type": "eq", "fun": lambda p: p.sum() - 1}
    best = minimize(loss, np.full(5, 0.2), bounds=[(1e-12, 1)] * 5, constraints=total, tol=1e-14)
    assert tsallis_law(scores[:, None], 0.7, q).weights[:, 0] == pytest.approx(best.x, abs=1e-4)


def test_tsallis_s_entropy_without_a_temperature_is_none_for_a_learner_too():
    found = by_default(Trip(N=2), mfg.TsallisEntropy(0.0, 2.0), solver="learner")
    plain = by_default(Trip(N=2), mfg.NoEntropy(), solver="learner")
    assert found.converged and found.metrics.value == pytest.approx(plain.metrics.value)


def test_tsallis_s_density_is_a_parabola():
    result = by_default(Trip(N=3), mfg.TsallisEntropy(0.2))
    assert result.converged
    assert result.variance == pytest.approx(0.6 ** (2 / 3) / 5, rel=5e-3)


@pytest.mark.parametrize(
    ("game", "entropy", "options", "message"),
    [
        (Trip(), mfg.Regulariser(), {}, "define its method temperature"),
        (Trip(), having(temperature=0.5), {}, "must be a method of t"),
        (Trip(), having(reward=lambda *_: 0), {}, "it overrides reward"),
        (Trip(), having(temperature=lambda _, t: 0.5 - t), {}, r"temperature is -0\.1 at t=0\.6"),
        (Trip(), having(temperature=lambda _, t: t), {}, "is 0 at t=0 but not always"),
        (mfg.Huggett(), having(temperature=lambda _, t: 1 + t), {}, "without an end has no time"),
        (Trip(), having(bonus=lambda _, t, x, u, crowd: u), {}, r"Own\.bonus returned shape"),
        (Trip(), having(bonuss=lambda *_: 0), {}, "did you mean bonus"),
        (Trip(), having(bonus=lambda _, x, u: 0), {}, r"bonus\(self, t, x, u, crowd\)"),
        (Trip(), having(bonus=lambda *_: float(torch.rand(()))), {}, r"plus Own\.bonus"),
        (Trip(), mfg.TsallisEntropy(), {"solver": "learner"}, "q=2.0: only the grid"),
        (mfg.Congestion(), mfg.TsallisEntropy(), {}, "only the grid .* state_dim=50"),
        (Trip(), mfg.RelativeEntropy(1, Uniform(0, 1)), {}, "set action_bounds to its support"),
        (Rooms(), mfg.RelativeEntropy(1, Normal(0, 1)), {}, "the actions are finite"),
        (Rooms(), mfg.RelativeEntropy(1, Categorical(torch.ones(3))), {}, "game's 2 actions"),
        (Trip(), mfg.NoEntropy(), {"callbacks": mfg.Annealing()}, "annealing needs a temperature"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(game, entropy, options, message):
    with pytest.raises(mfg.MfgError, match=message):
        by_default(game, entropy, **options)


MIXTURE = MixtureSameFamily(Categorical(torch.tensor([0.3, 0.7])), Normal(torch.arange(2.0), 1.0))


@pytest.mark.parametrize(
    "entropy",
    [
        Pulled(0.3),
        mfg.TsallisEntropy(0.2, 1.5),
        mfg.RelativeEntropy(0.4, Independent(Normal(torch.ones(1), 0.3), 1)),
        mfg.RelativeEntropy(0.4, MIXTURE),
    ],
)
def test_a_run_keeps_its_regulariser(entropy, tmp_path):
    game = Trip(N=2)
    result = by_default(game, entropy, run_dir=tmp_path)
    resumed = by_default(game, run_dir=tmp_path, resume=True)
    assert resumed.metrics.value == pytest.approx(result.metrics.value, rel=1e-6)
    paid = mfg.simulate(game, mfg.load(tmp_path), agents=20_000).rewards.sum(0).mean()
    assert float(paid) == pytest.approx(result.metrics.value, abs=0.02)
    with pytest.raises(mfg.SettingError, match=r"Entropy: this run has .*resuming cannot change"):
        by_default(
            game, mfg.ShannonEntropy(result.config["lambda_se"]), run_dir=tmp_path, resume=True
        )


def test_a_regulariser_whose_bonus_was_edited_is_not_resumed(tmp_path, monkeypatch):
    by_default(Trip(N=2), Pulled(), run_dir=tmp_path)
    monkeypatch.setattr(Pulled, "bonus", lambda self, t, x, u, crowd: -u.square().sum(-1))
    with pytest.raises(mfg.GameError, match=r"plus Pulled\.bonus gives other values"):
        by_default(Trip(N=2), Pulled(), run_dir=tmp_path, resume=True)


def test_a_config_names_a_prior_or_a_class():
    job = build(compose(["entropy=kl", "prior.loc=2", "model=kuramoto", "lambda_se=0.5"]))
    assert (job.entropy.lambda_se, float(job.entropy.prior.loc)) == (0.5, 2)
    config = compose(["model=kuramoto", "model.T=1"]) | {
        "entropy": {"_target_": f"{__name__}.Pulled"}
    }
    saved = describe(build(config), config)
    assert build(saved).entropy == Pulled()
    with pytest.raises(mfg.SettingError, match="lambda_se=2: this regulariser has its own keys"):
        build(config | {"origin": {"overrides": ["lambda_se=2"]}})


class Recorder(lightning.Callback):
    def __init__(self):
        self.variances = []

    def on_train_epoch_end(self, trainer, solver):
        law = solver.iterate()(0, [0.0], solver.field[0])
        self.variances.append(float(law.variance))


ANNEALED = [
    {},
    {"solver": "learner"},
    {"algorithm": mfg.BestResponses(mfg.Damped(1.0))},
    pytest.param({"policy": mfg.LinearPolicy()}, marks=pytest.mark.slow),
    pytest.param({"policy": mfg.NeuralPolicy()}, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("options", ANNEALED)
def test_annealing_plays_hotter_laws_and_ends_at_the_run_s_own(options):
    seen = Recorder()
    callbacks = [mfg.Annealing(2.0, iterations=8), seen]
    result = by_default(Trip(N=2), mfg.ShannonEntropy(0.3), callbacks=callbacks, **options)
    assert result.converged and result.outer_iterations > 8
    assert result.variance == pytest.approx(0.3, rel=0.02)
    assert max(seen.variances[1:4]) > 0.39
    assert result.history["error_estimate"][:8].isna().all()


@pytest.mark.parametrize("options", ANNEALED)
def test_a_run_that_ends_while_annealed_has_not_converged_and_resumes_exactly(options, tmp_path):
    def run(iterations, **more):
        settings = {"outer_iterations": iterations}
        callbacks = mfg.Annealing(3.0, iterations=4)
        return by_default(trip(), settings=settings, callbacks=callbacks, **options, **more)

    early = run(2, run_dir=tmp_path)
    assert not early.converged and "times its temperature" in early.remedy
    assert run(7, run_dir=tmp_path, resume=True).to_json() == run(7).to_json()


@pytest.mark.parametrize(
    "change",
    [
        lambda solver: setattr(solver, "entropy", mfg.ShannonEntropy(0.1)),
        lambda solver: setattr(solver.entropy, "first", 0.1),
    ],
)
def test_a_callback_that_changes_the_regulariser_is_told_to_anneal(change):
    callback = lightning.pytorch.callbacks.LambdaCallback(on_train_epoch_end=lambda _, s: change(s))
    with pytest.raises(mfg.SettingError, match=r"pl_module\.anneal"):
        by_default(trip(), Pulled(), callbacks=callback)
