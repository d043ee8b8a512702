"""The gradient of any function ℓ of an equilibrium, by all parameters at once.

With z = G(z, θ), the adjoint y solves

    y = ℓ_z + G_zᵀ y,    and then    dℓ/dθ = G_θᵀ y.

Each product with the transposes is one backward pass through the game's functions, so its cost does
not depend on the number of parameters.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfgtorch.solvers.grid.linear.agents import AgentsAdjoint
from mfgtorch.solvers.grid.linear.beliefs import (
    MOMENTS,
    OF_CROWDS,
    PRICES,
    Key,
    Metric,
    Tables,
    added,
)
from mfgtorch.solvers.grid.linear.best_response import BestResponseMap
from mfgtorch.solvers.grid.linear.gmres import solved
from mfgtorch.solvers.grid.linear.planner import PlannerAdjoint
from mfgtorch.solvers.grid.linear.taped import excess_demands, is_taped, taped_flows, tensors_of

_OWN = (*OF_CROWDS, "next_values")  # the tables of a population that its agents make


class Adjoint:
    """The transposes of `response`. The game reads the `parameters` inside the block `taping`."""

    def __init__(
        self,
        response: BestResponseMap,
        parameters: Mapping[Key, Tensor],
        taping: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self.response = response
        self.parameters = parameters
        self.taping = taping
        self.tensors = {k: each.requires_grad_() for k, each in tensors_of(response.belief).items()}
        with torch.enable_grad():
            self.flows = taped_flows(response.faced, self.tensors)
        self.agents = [
            AgentsAdjoint(response, name, flow, self._gradient) for name, flow in self.flows.items()
        ]
        self.planner = None
        self.metric = Metric(response.belief, filter(is_taped, response.metric.scales))
        if response.mdp.first.planning:
            (agents,) = self.agents
            self.planner = PlannerAdjoint(agents, self.tensors)
            by_masses = self.metric.scales[agents.name, "masses"][1:]
            self.metric.scales[agents.name, "next_values"] = 1 / (by_masses * agents.value_unit)

    def solve(self, given: Tables) -> Tables:
        """Return G_zᵀ y and G_θᵀ y, for the slopes `given` by a belief's tables and the values."""
        with self.response.mdp.on_trial():
            by_laws = {key: each for key, each in given.items() if key[1] in MOMENTS}
            direct, by_masses = self._through_values(given)
            rest = added(by_masses, {key: given[key] for key in given.keys() - by_laws})
            first = added(direct, self.product(rest), self._through_agents(by_laws, False))
            later = solved(self.metric.of_slope, self.metric.slope, self.product, first)
        return added(first, later)

    def product(self, given: Tables) -> Tables:
        """Return G_zᵀ and G_θᵀ times the slopes `given`."""
        if PRICES not in given:
            return self._through_agents(given)
        by_prices, by_excess = self.response.clearing.transposed(given[PRICES])
        markets = by_excess.shape[1] // (2 if self.planner else 1)
        demand = self._gradient(lambda: (self._excess * torch.tensor(by_excess[:, :markets])).sum())
        # The excess is that of the crowds which the best responses make.
        own = {key: demand.pop(key) for key in self.tensors if key != PRICES and key in demand}

        shift = {}
        if self.planner:
            agents = self.planner.agents
            weights = agents.model.delta * agents.masses[:-1].sum(1, keepdims=True)
            shift[PRICES] = np.pad(by_excess[:, markets:] / weights, [(0, 0), (0, markets)])
        later = self._through_agents(added(given, own), shift=shift)
        return added({PRICES: by_prices}, demand, later)

    def _through_agents(
        self, given: Tables, in_proportion: bool = True, shift: Tables | None = None
    ) -> Tables:
        found = []
        shift = shift or {}
        for agents in self.agents:
            own = (each for key, each in given.items() if key[0] == agents.name and key[1] in _OWN)
            if any(each.any() for each in own):
                transposed = agents.transposed(given, in_proportion)
                found.append(transposed.slopes)
                shift = shift | transposed.shift
        if self.planner:
            found.append(self.planner.transposed(shift))
        return added(*found)

    def _through_values(self, given: Tables) -> tuple[Tables, Tables]:
        """Return the values' slopes by what the game reads, and by the masses.

        A planner has chosen the crowd and the prices, so by the envelope theorem they do not count.
        """
        direct: Tables = {}
        by_masses = {}
        for agents in self.agents:
            if not (share := given.get((agents.name, "value"), 0.0)):
                continue
            slopes, masses, visits = agents.value_slopes()
            if self.planner:
                slopes = added(slopes, self.planner.market_slopes(visits))
                slopes = {key: slopes[key] for key in slopes.keys() & self.parameters}
            direct = added(direct, slopes, shares=np.array([1, share]))
            by_masses[agents.name, "masses"] = share * masses
        return direct, by_masses

    @cached_property
    def _excess(self) -> Tensor:
        traders = [flow for flow in self.flows.values() if flow.model.price_box]
        return torch.stack([excess_demands(flow) for flow in traders]).sum(0)

    def _gradient(self, compute: Callable[[], Tensor]) -> Tables:
        with torch.enable_grad(), self.taping():
            total = compute()
        if not total.requires_grad:
            return {}
        inputs = {**self.tensors, **self.parameters}
        slopes = torch.autograd.grad(
            total, list(inputs.values()), retain_graph=True, allow_unused=True
        )
        pairs = zip(inputs, slopes, strict=True)
        return {key: slope.double().numpy() for key, slope in pairs if slope is not None}
