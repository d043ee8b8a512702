"""A policy around a network of the user's own."""

import copy
import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.func import functional_call

from mfgtorch.approximation import over_time
from mfgtorch.errors import SettingError, check_count, check_number, summary
from mfgtorch.policies.base import Layout, Plan, Policy
from mfgtorch.policies.neural import feature_count, features_of
from mfgtorch.population import States


class NetworkPolicy(Policy):
    """The mean action is `body(features)`, and the log-variance is a spline in time.

    `body` maps [n, features] to [n, k]. The features are the time in [-1, 1], then those that
    `NeuralPolicy` reads. A float64 copy of it is trained, in evaluation mode, from the weights that
    it has. Parameters that require no gradient stay as they are.
    """

    linear = False
    first: Tensor  # the body's parameters as they were given

    @torch.inference_mode(False)
    def __init__(self, body: nn.Module, knots: int = 6, initial_variance: float = 0.25) -> None:
        super().__init__()
        if not isinstance(body, nn.Module):
            raise SettingError("body", body, "give an instance of an nn.Module")
        check_count("knots", knots)
        check_number("initial_variance", initial_variance, above=0)
        self.body = copy.deepcopy(body).to("cpu", torch.float64).eval()
        self.knots, self.initial_variance = knots, initial_variance
        for module in self.body.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                if not parameter.requires_grad:
                    delattr(module, name)
                    module.register_buffer(name, parameter.detach())
        if next(self.body.parameters(), None) is None:
            remedy = "it has no parameters to train; call requires_grad_() on it"
            raise SettingError("body", type(body).__name__, remedy)

    def train(self, mode: bool = True) -> "NetworkPolicy":
        """Keep the body in evaluation mode, so that a law does not depend on the batch."""
        super().train(mode)
        self.body.eval()
        return self

    def shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        named = self.body.named_parameters("body")
        known = {name: tuple(p.shape) for name, p in named if not nn.parameter.is_lazy(p)}
        return {"log_variance": (min(self.knots, layout.steps), layout.action_dim), **known}

    def build(self, layout: Layout) -> None:
        self.layout, shape = layout, self.shapes(layout)["log_variance"]
        self._check_body(1 + feature_count(layout), layout.action_dim)
        self.log_variance = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        if not hasattr(self, "first"):
            self.register_buffer("first", self.vector()[math.prod(shape) :])

    def draw(self, generator: torch.Generator) -> dict[str, Tensor | float]:
        variance = torch.full_like(self.log_variance, math.log(self.initial_variance))
        return dict(self.split(torch.cat([variance.flatten(), self.first])))

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        steps = self.layout.steps
        weights = [parameters[name] for name, _ in self.body.named_parameters("body")]
        variance = over_time(parameters["log_variance"], steps).exp()[:, :, None, None]
        time = torch.linspace(-1, 1, steps, dtype=variance.dtype, device=variance.device)
        clock = time.view(-1, 1, 1, 1, 1).expand(-1, variance.shape[1], -1, -1, -1)
        return Plan((clock, *(w.expand(steps, *w.shape) for w in weights)), variance)

    def mean(self, coefficients: tuple[Tensor, ...], x: Tensor, crowd: States) -> Tensor:
        (clock, *weights), slots = coefficients, self._slots()
        if clock.ndim == 5:  # all steps at once, and they share their weights
            weights = [w[0] for w in weights]
        observed = features_of(self.layout, x, crowd)
        batch = torch.broadcast_shapes(clock.shape[:-1], observed.shape[:-1])
        features = torch.cat([clock.expand(*batch, -1), observed.expand(*batch, -1)], -1)

        def play(rows: Tensor, *values: Tensor) -> Tensor:
            named = {name: values[index] for name, index in slots.items()}
            means = functional_call(self.body, named, (rows.flatten(0, -2),), tie_weights=False)
            return means.unflatten(0, rows.shape[:-1])

        if len(weights[0]) == 1:
            return play(features, *(w[0] for w in weights))
        return torch.stack(list(map(play, features.unbind(-4), *weights)), -4)

    def _slots(self) -> dict[str, int]:
        """Index each layer's parameters. Torch's own tying spoils a layer that is used twice."""
        order = {id(parameter): index for index, parameter in enumerate(self.body.parameters())}
        return {
            name: order[id(parameter)]
            for prefix, module in self.body.named_modules()
            for name, parameter in module.named_parameters(prefix, False, False)
        }

    @torch.no_grad()
    def _check_body(self, inputs: int, outputs: int) -> None:
        """Try the body on a batch. That also gives lazy layers sizes and repeatable weights."""
        features = torch.arange(7 * inputs, dtype=torch.float64).sin().view(7, inputs)
        name, task = type(self.body).__name__, f"make it map [n, {inputs}] to [n, {outputs}]"
        try:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                means, alone = self.body.cpu()(features.clone()), self.body(features[-2:].clone())
        except Exception as error:
            raise SettingError(
                "policy.body", name, f"{task}; it raised {summary(error)}"
            ) from error
        if not isinstance(means, Tensor) or means.shape != (7, outputs):
            got = list(means.shape) if isinstance(means, Tensor) else type(means).__name__
            raise SettingError("policy.body", name, f"{task}; for n = 7 it returned {got}")
        if means.dtype != features.dtype or not means.isfinite().all():
            raise SettingError("policy.body", name, "make it return finite float64 numbers")
        if alone.shape != (2, outputs) or not torch.allclose(means[-2:], alone):
            remedy = (
                "it gives a row another value in another batch; remove noise and batch statistics"
            )
            raise SettingError("policy.body", name, remedy)
