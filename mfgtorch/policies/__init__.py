"""Feedback policies: (step, state, crowd) → an action law."""

from mfgtorch.policies.auto import AutoPolicy
from mfgtorch.policies.base import Layout, Plan, Policy, Schedule
from mfgtorch.policies.deviation import Deviation
from mfgtorch.policies.grid import GridPolicy
from mfgtorch.policies.linear import ConstantGainPolicy, LinearPolicy, SmoothPolicy
from mfgtorch.policies.network import NetworkPolicy
from mfgtorch.policies.neural import NeuralPolicy
from mfgtorch.policies.stepwise import StepwisePolicy

__all__ = [
    "AutoPolicy",
    "ConstantGainPolicy",
    "Deviation",
    "GridPolicy",
    "Layout",
    "LinearPolicy",
    "NetworkPolicy",
    "NeuralPolicy",
    "Plan",
    "Policy",
    "Schedule",
    "SmoothPolicy",
    "StepwisePolicy",
]
