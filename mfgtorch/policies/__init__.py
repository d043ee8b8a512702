"""Feedback policies: (step, state, crowd) → an action law."""

from mfgtorch.policies.auto import AutoPolicy, Head, blank_policy
from mfgtorch.policies.base import (
    GameBounds,
    Layout,
    Plan,
    Policy,
    Schedule,
    check_single,
    distance,
    laws_over,
    plans_of,
)
from mfgtorch.policies.checks import check_policy
from mfgtorch.policies.deep import DeepPolicy
from mfgtorch.policies.extrapolated import ExtrapolatedPolicy, euler_policy
from mfgtorch.policies.function import Borrowed, FunctionPolicy
from mfgtorch.policies.grid import PADDING, GridPolicy, schedule_on_mesh
from mfgtorch.policies.linear import ConstantGainPolicy, LinearPolicy, SmoothPolicy
from mfgtorch.policies.masks import blank_masks
from mfgtorch.policies.migrations import layout_from
from mfgtorch.policies.network import NetworkPolicy
from mfgtorch.policies.neural import NeuralPolicy
from mfgtorch.policies.stepwise import StepwisePolicy, is_pure, policies_of
