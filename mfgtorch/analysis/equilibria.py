"""A search for all equilibria of a game on the grid."""

import copy
import itertools
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from mfgtorch.analysis.restoring import as_played, masses_in, mdp_of
from mfgtorch.api import solve
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import Settings
from mfgtorch.errors import (
    ConvergenceWarning,
    DivergenceError,
    StabilityWarning,
    check_count,
    warn_caller,
)
from mfgtorch.games import Problem
from mfgtorch.model import probe_supports
from mfgtorch.policies import GridPolicy
from mfgtorch.reporting.progress import progress_bar
from mfgtorch.reporting.result import Result
from mfgtorch.runs.trained import Trained
from mfgtorch.solvers.grid.linear.beliefs import Belief
from mfgtorch.solvers.grid.linear.roots import SAME, Root, distance, far_beliefs, halfway, root_from
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.meshes.ranges import refitted
from mfgtorch.solvers.grid.meshes.tracers import Traces
from mfgtorch.solvers.grid.meshes.transfer import carried_masses
from mfgtorch.solvers.grid.particles import field_of
from mfgtorch.solvers.grid.starts import scouting_meshes
from mfgtorch.solvers.grid.tabulation import Tabulation
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.torch_state import plain_torch

_DAMPED = 5  # best responses, which bring a far belief near a stable equilibrium
_NEAR = 0.3  # the distance within which coarse cells may misplace an equilibrium
_MOST_ROUNDS = 3


@plain_torch()
def equilibria(
    game: Problem,
    entropy: Regulariser | None = None,
    *,
    starts: int = 8,
    settings: Settings | None = None,
    seed: int = 0,
) -> list[Result]:
    """List the distinct equilibria that a search on the grid finds, the best for its agents first.

    On coarse cells, Newton's method begins from so many far `starts`, and half-way between any two
    equilibria, where unstable ones lie. Each is then solved as usual. One stands for all that a
    continuous symmetry makes of it. No search can show that there are no more.

    >>> import mfgtorch as mfg
    >>> found = mfg.equilibria(mfg.StationaryKuramoto(), settings=mfg.Settings(progress=False))
    >>> [result.stable for result in found]
    [True, False]
    """
    check_count("starts", starts, least=0)
    settings = settings or Settings()
    search = _Search(game, entropy, settings, seed)
    with progress_bar("equilibria", settings.progress) as show:
        for count in range(_MOST_ROUNDS):
            before = len(search.found)
            beliefs = search.begin(starts * (count == 0))
            for done, (belief, damped) in enumerate(beliefs, 1):
                search.follow(belief, damped)
                show(f"{len(search.found)} found", done, len(beliefs))
            if len(search.found) == before:
                break

    if search.unconfirmed:
        warn_caller(
            f"coarse cells show {search.unconfirmed} more, to which no run has converged; give "
            "some entropy, or lower it step by step with start=",
            ConvergenceWarning,
        )
    return sorted(search.found, key=lambda result: -_value(result))


class _Search:
    """The equilibria `found` so far, with their `roots` on the coarse meshes of `mdp`."""

    mdp: GridMDP
    roots: list[Root]

    def __init__(
        self, game: Problem, entropy: Regulariser | None, settings: Settings, seed: int
    ) -> None:
        self.game = game
        self.entropy = entropy
        self.settings = replace(settings, progress=False)
        self.seed = seed
        self.first = self._solved(None)
        self.found = [self.first] * self.first.converged
        self.unconfirmed = 0

    @torch.no_grad()
    @np.errstate(all="ignore")
    def begin(self, starts: int) -> list[tuple[Belief, int]]:
        """Lay meshes that hold all so far. List beliefs to follow, each with its damped steps."""
        self.mdp = mdp = _holding(mdp_of(self.game, self.first), [self.first, *self.found])
        self.roots = []
        self.unconfirmed = 0
        beliefs = [self._belief(result) for result in self.found]
        for belief in beliefs:
            self.roots.append(root_from(mdp, belief, 0, []) or Root(belief, np.zeros(0), False))
        far = far_beliefs(mdp, self._belief(self.first), starts, self.seed) if starts else []
        between = [halfway(mdp, *pair) for pair in itertools.combinations(beliefs, 2)]
        return [(each, _DAMPED) for each in far] + [(each, 0) for each in between + far]

    def follow(self, belief: Belief, damped: int) -> None:
        """Keep the equilibrium that `belief` leads to, if it is new."""
        with torch.no_grad(), np.errstate(all="ignore"):
            root = root_from(self.mdp, belief, damped, self.roots)
            if root is None or any(_are_alike(root, other) for other in self.roots):
                return
            self.roots.append(root)
            start = self._start(root.belief)
        with suppress(DivergenceError):
            result = self._solved(start)
            if result.converged and self._is_new(result):
                self.found.append(result)
            with torch.no_grad(), np.errstate(all="ignore"):
                is_near = distance(self.mdp, root.belief, self._belief(result)) < _NEAR
            if is_near and (result.converged or not self._is_new(result)):
                return
        self.unconfirmed += 1

    def _solved(self, start: Trained | None) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", StabilityWarning)
            return solve(
                self.game,
                self.entropy,
                settings=self.settings,
                seed=self.seed,
                start=start,
                solver="grid",
            )

    @torch.no_grad()
    @np.errstate(all="ignore")
    def _is_new(self, result: Result) -> bool:
        mdp = self.mdp
        self.mdp = _holding(mdp, [result, *self.found])
        own, *others = map(self._belief, [result, *self.found])
        is_new = all(distance(self.mdp, own, other) > SAME for other in others)
        self.mdp = mdp
        return is_new

    def _belief(self, result: Result) -> Belief:
        masses = {}
        for name, population in self.mdp.populations.items():
            own = masses_in(result, name)
            masses[name] = carried_masses(own.tables, own.mesh, population.mesh)
        prices = result.mean_field.price
        decisions = as_played(self.mdp, result, masses, prices)[1]
        behaviours = {name: decision.behaviour for name, decision in decisions.items()}
        return Belief(masses, behaviours, None if prices is None else prices.numpy())

    def _start(self, belief: Belief) -> Trained:
        policy = cast(GridPolicy, copy.deepcopy(self.first.policy))
        flows = {name: horizon.flow for name, horizon in belief.faced_in(self.mdp).items()}
        for name, flow in flows.items():
            laws = flow.behaviour.laws
            tabulation = Tabulation(flow.mesh, laws, flow.masses, flow.space, self.first.entropy)
            tabulation.assign_to(policy.of(name))
        if belief.quoted is not None:
            policy.quote(belief.quoted)
        return Trained(policy, field_of(flows), self.first.config)


def _holding(mdp: GridMDP, results: Sequence[Result]) -> GridMDP:
    """Return the game on wide and coarse meshes, which hold the crowds of all `results`."""
    models = {name: population.model for name, population in mdp.populations.items()}
    probe_supports(models)
    meshes = scouting_meshes(models)
    for name, mesh in meshes.items():
        reached = [masses_in(result, name) for result in results]
        cells = [each.mesh.points[:, each.tables.max(0) > TUNING.spill] for each in reached]
        points = mesh.unshifted(np.hstack(cells))
        traces = Traces(points.min(1), points.max(1), points, 0 * points)
        meshes[name] = refitted(models[name], mesh, traces, tighten=False) or mesh
    return mdp.on(meshes)


def _are_alike(root: Root, other: Root) -> bool:
    """Tell whether a symmetry leads from one to the other."""
    return root.neutral and other.neutral and np.allclose(root.values, other.values, SAME, 0)


def _value(result: Result) -> float:
    parts = result.populations.values() or [result]
    return sum(part.metrics.value or 0.0 for part in parts)
