"""The parts of the network route, each by itself."""

import math

import pytest
import torch
from helpers import Trip, within_errors
from hypothesis import given
from hypothesis import strategies as st

import mfgtorch as mfg
from experiments.planted import Planted, Shaken
from mfgtorch.approximation import Network
from mfgtorch.model import Model, form_of
from mfgtorch.policies import DeepPolicy, Layout
from mfgtorch.population import Crowd, DeferredCrowd, States
from mfgtorch.randomness import normal, stream
from mfgtorch.simulation import GameSimulator, joint_layout
from mfgtorch.simulation.batches import Size, draw_batches
from mfgtorch.simulation.walk import Choice, Party, Walker, walk
from mfgtorch.solvers.policy_gradient.network.gradient import Gradient
from mfgtorch.solvers.policy_gradient.network.pilots import Pilots
from mfgtorch.solvers.policy_gradient.network.scales import stiffness_of
from mfgtorch.solvers.policy_gradient.network.trainer import Trainer


def scrambled(module, seed, size=0.2):
    generator = stream(seed)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.copy_(size * normal(generator, *parameter.shape))
    return module


def blank(game, entropy):
    simulator, policy = GameSimulator(Model(game), entropy), DeepPolicy(8, 1)
    policy.build(joint_layout({"": simulator}))
    return simulator, policy


@given(st.integers(0, 99), st.integers(1, 4))
def test_a_network_gives_the_same_by_steps_at_once_doubled_and_loaded(seed, steps):
    network, points = scrambled(Network(steps, 3, 2, 8, 2), seed), normal(stream(1), steps, 5, 3)
    each = torch.stack([network.at(step)(points[step]) for step in range(steps)])
    assert torch.allclose(network.in_own_units(points).double(), each, atol=1e-5)
    loaded = Network.from_state_dict(network.state_dict())
    assert torch.equal(loaded.at(steps - 1)(points[-1]), each[-1])
    with torch.no_grad():
        loaded.first[-1, 8:] = 0  # the time that the squares and gates read is finer afterwards
    before = loaded.at(steps - 1)(points[-1])
    loaded.repeat_steps()
    assert torch.allclose(loaded.at(2 * steps - 2)(points[-1]), before, atol=1e-5)


def test_far_from_the_crowd_a_network_is_affine():
    network, way = scrambled(Network(1, 2, 1, 8, 2), 0), torch.tensor([[1.0, -2.0]]).double()
    near, between, far = (network.at(0)(size * way).item() for size in (10, 20, 30))
    assert between == pytest.approx((near + far) / 2, abs=1e-4)


def test_under_common_noise_a_policy_reads_shape_and_own_features_but_no_order():
    def tail(crowd):
        return crowd.average(lambda x: (x[..., :1] > 9).double())

    policy = DeepPolicy(8, 1, tail)
    policy.build(Layout(1, 2, 1, common_noise=True))
    scrambled(policy, 0, 0.5)
    half = normal(stream(0), 1, 200, 1).square()
    skewed = torch.cat([half, torch.full_like(half, 3.0)], -1)  # the second is a shared factor
    mirrored = torch.cat([2 * half.mean() - half, skewed[..., 1:]], -1)
    x = torch.zeros(1, 1, 2).double()
    first, shuffled, other = (
        policy(0, x, States.of(each)).mean for each in (skewed, skewed.flip(1), mirrored)
    )
    assert torch.allclose(first, shuffled, atol=1e-5)
    assert (first - other).abs() > 1e-3, "the same mean and variance, and another shape"
    assert tail(States.of(skewed)) in policy.points(x, States.of(skewed))


def test_a_deferred_crowd_is_built_once_and_only_if_read():
    states, built = States.of(normal(stream(0), 1, 8, 1)), []
    whole = Crowd.acting(states, 2 * states.particles, torch.ones(1, 1, 1))
    crowd = DeferredCrowd.at(states, lambda: built.append(1) or whole)
    assert crowd.moved(states).mean is states.mean and not built
    assert crowd.action_mean is whole.action_mean and crowd.moved(states).pull is whole.pull
    assert built == [1]


@pytest.mark.parametrize("bounds", [None, (-1.0, 2.0)])
def test_one_pair_of_draws_earns_what_quadrature_does(bounds):
    class Quartic(Trip):
        action_bounds = bounds

        def running_reward(self, t, x, u, crowd):
            return -((u - x) ** 4).sum(-1)

    model, payoffs = Model(Quartic(N=2)), []
    start, shocks = draw_batches({"": model}, Size(1, 20_000), 1, stream(0), False)[0][""]
    for affine in (False, True):
        walker = Walker(model, mfg.EnhancedEntropy(0.5, 0.3))
        walker.affine = affine
        party = Party(walker, lambda s, x, crowd: Choice(0.3 - x, 0 * x - 1), start, shocks)
        payoffs.append(walk({"": party})[""].payoff[0])
    assert within_errors(payoffs[1] - payoffs[0], 0.0)


def test_any_critic_leaves_the_gradient_s_mean_alone():
    simulator, policy = blank(Planted(d=3, k=2, N=3), mfg.NoEntropy())
    policy.idle(False)
    walkers = {"": Walker(simulator.model, simulator.entropy)}
    gradient, differences = Gradient(scrambled(policy, 0), walkers, False), []
    scrambled(gradient.learners[""], 1, 0.5)
    for seed in range(24):
        (batch,) = draw_batches({"": simulator.model}, Size(1, 256), 1, stream(seed), False)
        found = []
        for noisy in (False, True):
            gradient(batch, None, 1.0, noisy)
            found.append(policy.network.affine.grad[0, :, 0].double())
        differences.append(found[1] - found[0])
    assert all(within_errors(column, 0.0) for column in torch.stack(differences).T)
    assert torch.stack(differences).std() > 1e-4, "the critic has had an effect"


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_pilots_find_the_units_of_states_actions_and_exploration(size, monkeypatch):
    class Scaled(Trip):
        """The same trip, with its actions in other units."""

        def drift(self, t, x, u, crowd):
            return u / size

        def running_reward(self, t, x, u, crowd):
            return -0.5 * (u / size).square().sum(-1)

    simulator, policy = blank(Scaled(N=2), mfg.ShannonEntropy(0.04))
    trainer = Trainer({"": simulator.model}, simulator.entropy, policy, simulator.usage, False, 64)
    monkeypatch.setattr(trainer, "run", lambda *_: None)  # the search alone, without any training
    Pilots(trainer, stream(0)).from_scratch(None)
    network = policy.network
    assert 0.25 < network.unit[0, 0] / size < 1, "the best constant action is about 0.5"
    assert network.offset[0, 1].exp() / size == pytest.approx(math.sqrt(0.04), rel=0.2)
    assert 1 / network.gain[0, 0] == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("game", "form"),
    [
        (mfg.Flocking(), (True, True, True)),
        (mfg.LinearQuadratic(), (True, True, True)),
        (mfg.Congestion(d=4), (True, False, True)),
        (mfg.Quadcopters(sigma=0.2), (False, False, True)),  # its drift is affine where it starts
        (Shaken(sigma=0.0), (False, False, False)),
    ],
)
def test_a_game_s_form_is_found_by_calling_it(game, form):
    assert form_of({"": Model(game)}) == form


def test_an_action_with_no_gradient_yet_gets_a_positive_curvature():
    gradients = torch.tensor([[[2.0, 0.0], [-2.0, 0.0]]])
    assert stiffness_of(gradients, torch.tensor([0.5, 0.1])).tolist() == pytest.approx([4, 5])


def test_a_reward_that_is_infinite_on_a_bound_has_a_gradient_there():
    class Thrifty(Trip):
        action_bounds = (0.0, 1.0)

        def running_reward(self, t, x, u, crowd):
            return u.log().sum(-1)

    walker = Walker(Model(Thrifty(N=1)), mfg.NoEntropy())
    x, u = torch.zeros(1, 2, 1).double(), torch.tensor([[[0.0], [0.5]]]).double().requires_grad_()
    choice = Choice(u, 0 * x)
    crowd = walker.crowd(walker.states(0, x), choice)
    walker.motion(0, x, choice, crowd, x).reward.sum().backward()
    assert 1e6 < u.grad[0, 0, 0] < math.inf and float(u.grad[0, 1, 0]) == pytest.approx(2)
