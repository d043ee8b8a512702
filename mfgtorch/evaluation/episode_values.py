"""A policy's value function in a simulator, by regression on the steps of episodes."""

import torch

from mfgtorch.approximation import Basis, Evidence, FittedValue
from mfgtorch.bellman import ValueFits
from mfgtorch.equilibrium import Hints
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.simulation import Episodes, OpaqueSimulator
from mfgtorch.solvers.fitted_q.backup import QBackup
from mfgtorch.solvers.fitted_q.decomposition import paid_by_step

_LAYERS = 3  # for a policy whose solver is not known
_TOTALS = (
    "the simulator pays one total for each path, which does not show what is earned from a later "
    "step on; return each step's rewards"
)
_UNREACHED = "too few agents have reached that step"


def backup_on(
    simulator: OpaqueSimulator, policy: Policy, flow: MeanField, data: Episodes, hints: Hints
) -> QBackup:
    """Set up a backward pass over `data`, as fine as the `hints` say."""
    layers, evidence = _LAYERS if hints.layers is None else hints.layers, hints.evidence or {}
    parts = (simulator.entropy, simulator.delta, layers, Evidence(evidence))
    return QBackup(data, policy, flow, *parts)


def evaluated(
    simulator: OpaqueSimulator, policy: Policy, flow: MeanField, data: Episodes, hints: Hints
) -> ValueFits:
    """Fit the values of `policy`. They end in 0, since the last step pays any terminal reward."""
    backup, origin = backup_on(simulator, policy, flow, data, hints), 0 * flow[0].mean[0, 0]
    flat, value = Basis.quadratics(origin, origin + 1, 0), backup.terminal_value()
    flat = flat.covering(torch.cat([crowd.particles[0] for crowd in flow]))
    fits: list[FittedValue | None] = [FittedValue(flat, origin.new_zeros(flat.size), origin)]
    shown = paid_by_step(data) and not data.remainder.any()  # which a shared-out total leaves
    for step in reversed(range(simulator.steps)):
        decision, value = backup(step, value)
        known = decision and (shown or not step)
        fits.append(FittedValue(value[0], value[1][:, 0], origin) if known and value else None)
    return ValueFits(policy.layout, tuple(fits[::-1]), _UNREACHED if shown else _TOTALS)
