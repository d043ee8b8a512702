"""The parts of fitted value iteration, each by itself."""

import math

import pytest
import torch
from helpers import linear_policy, trip
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import mfgtorch as mfg
from mfgtorch import theory
from mfgtorch.approximation import Basis, FittedValue
from mfgtorch.equilibrium import Anderson
from mfgtorch.model import Model
from mfgtorch.policies import blank_policy
from mfgtorch.population import States
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import GameSimulator, simulate_forward, unbounded_payoff
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.boundary import BoundaryValue
from mfgtorch.solvers.fitted_value.fitting import Fitting
from mfgtorch.solvers.fitted_value.guards import RunawayGuard
from mfgtorch.solvers.fitted_value.refinement import Effort, PassErrors, Refinement
from mfgtorch.solvers.fitted_value.residual import set_residuals
from mfgtorch.solvers.fitted_value.samples import samples_of, spreads_of

ENTROPY = mfg.ShannonEntropy(0.2)


def flow_of(game, offset=0.0, count=2048):
    policy, simulator = linear_policy(game, 0.0, 0.2, offset), GameSimulator(Model(game), ENTROPY)
    return policy, simulate_forward(simulator.stratified(policy, 1, count, stream(0)))


@given(st.integers(1, 5), st.integers(0, 1000))
def test_samples_stand_for_the_crowd_and_reach_beyond_it(dim, seed):
    x = 3 + normal(stream(seed), 1, 1024, dim).exp()
    crowd = mfg.Crowd.acting(States.of(x), x, torch.ones_like(x))
    samples = samples_of(crowd, crowd.variance.sqrt()[0, 0], 512, stream(seed, "samples"))
    torch.testing.assert_close(samples.crowd_weights() @ samples.x[0], crowd.mean[0])
    assert (samples.x.amin(1) < x.amin(1)).all()
    assert (samples.weights[:, samples.members :] < 1).all()


@pytest.mark.parametrize("tabulated", [True, False])
def test_the_value_at_a_cliff_is_the_chance_of_staying(tabulated):
    game = trip({"state_bounds": (-math.inf, 1.5), "boundary": "absorb", "discount": 0.6})
    model, (played, field) = Model(game), flow_of(game, offset=1.8)
    effort, unit = Effort.at(1, played.layout, mfg.Settings()), spreads_of(field)[3]
    fitting = Fitting(effort, 0, True, model.state_space, 3, 0.01, False, ())
    one = FittedValue(Basis.quadratics(0 * unit, unit, 0), torch.eye(3).double()[0], 0 * unit)
    boundary, policy = (
        BoundaryValue(model, field, 2, unit, fitting),
        blank_policy(played.layout, "cpu"),
    )
    value = boundary.tabulated(one, None) if tabulated else boundary.fitted(one, policy, 3000, None)
    x, sd = torch.linspace(1.1, 1.9, 5).double()[None, :, None], 0.2
    mean, slope, _ = value.expected(x, x.new_tensor([sd**2]))
    z, discount = (1.5 - x.flatten().numpy()) / sd, math.exp(-0.2)
    assert mean.flatten().numpy() == pytest.approx(discount * norm.cdf(z), abs=0.01)
    assert slope.flatten().numpy() == pytest.approx(-discount * norm.pdf(z) / sd, abs=0.05)


@torch.no_grad()
def test_at_the_equilibrium_the_residual_vanishes_and_the_surprise_is_anticipated():
    game, entropy = mfg.LinearQuadratic(N=3), mfg.EnhancedEntropy(1.0, 2.0)
    exact, model = theory.equilibrium(game, entropy).policy, Model(game)

    def residual(share):
        played = linear_policy(game, share * exact.gain, exact.variance)
        field = simulate_forward(
            GameSimulator(model, entropy).stratified(played, 1, 4096, stream(0))
        )
        policy, effort = (
            blank_policy(played.layout, "cpu"),
            Effort.at(0, played.layout, mfg.Settings()),
        )
        anderson = Anderson(policy.parameters())
        backup = FittedBackup(model, entropy, policy, field, effort, 0, Bases(), incumbent=played)
        set_residuals(backup, anderson)
        anderson.step()
        return anderson.residual

    assert residual(1.0) < 1e-3
    assert residual(0.8) == pytest.approx(0.2, abs=0.05)


def test_an_error_is_estimated_only_from_two_settled_levels():
    refinement, small = Refinement(), PassErrors(1e-4, 1e-4, 0.003, 1e-4)
    refinement.observe(small._replace(residual=0.3))
    assert not refinement.settled
    refinement.observe(small)
    assert refinement.settled and refinement.error is None
    refinement.advance()
    for _ in range(2):
        refinement.observe(small)
    refinement.compare(small, change=0.004)
    assert refinement.error == pytest.approx(math.hypot(0.004, 0.003) + 1e-4)


def test_levels_that_miss_the_same_thing_are_doubted():
    def error(coarser_misfit):
        refinement = Refinement(1, [0.0], value_misfit=0.05, coarser_misfit=coarser_misfit)
        refinement.compare(PassErrors(0, 0, 0, 0.05), change=0.01)
        return refinement.error

    assert (error(0.2), error(0.051)) == pytest.approx((0.01, 0.04))


def test_a_residual_that_only_wanders_settles_and_one_that_falls_does_not():
    def settles(residuals):
        refinement = Refinement()
        for residual in residuals:
            refinement.observe(PassErrors(residual, residual, 0.0, 0.0))
        return refinement.settled

    assert settles([0.02, 0.021] * 4)
    assert not settles([0.025 * 0.85**count for count in range(8)])


def test_a_lasting_loss_of_the_best_response_ends_the_run_and_a_passing_one_does_not():
    guard = RunawayGuard()
    for lost in [0.1] * 5 + [0.0] + [0.1] * 5:
        guard.check(lost, 2, 1.0, lambda: False)
    with pytest.raises(mfg.DivergenceError, match=r"in step 2, for 10\.0% of the crowd"):
        guard.check(0.1, 2, 1.0, lambda: False)


@pytest.mark.parametrize(("stiffness", "endless"), [(0.4, False), (0.6, True)])
def test_a_prize_that_outgrows_the_cost_pays_without_end(stiffness, endless):
    game = trip(terminal_reward=lambda x, c: stiffness * x.square().sum(-1))  # against ½u², T = 1
    assert (
        bool(unbounded_payoff(Model(game), ENTROPY, flow_of(game, count=256)[1].crowds)) == endless
    )
