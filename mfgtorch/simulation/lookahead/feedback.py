"""How the crowd's reaction enlarges the distance from a best response.

If all agents took their Newton step a, the crowd would move and ask for a further step K a. The
distance from the equilibrium is (I - K)⁻¹ a. A few steps of GMRES (Saad and Schultz, 1986) find it
for the part of a that is affine in the state, which is the part that moves a crowd most.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfgtorch.approximation import least_squares
from mfgtorch.population import States, plain_features
from mfgtorch.simulation.batches import Batch
from mfgtorch.simulation.lookahead.newton import scale_of
from mfgtorch.simulation.walk import Act, Choice, Party, Track, Walker, gradients_of, walk

_KRYLOV, _PUSH = 3, 0.02  # steps of GMRES, and the size of the corrections that it tries
_TOUCH = 1e-6  # of an action's size, within which it is at a bound


@dataclass
class Correctable:
    """One population's policy, to which an affine function of the state can be added."""

    walker: Walker
    act: Act
    inverses: list[Tensor]  # each step's `NewtonChange.inverse`
    scale: Tensor  # [k], the unit that those were measured in
    unit: Tensor  # [k], of the errors of the free coordinates

    def __post_init__(self) -> None:
        self.frames: dict[int, tuple[Tensor, Tensor]] = {}

    def basis(self, step: int, x: Tensor, crowd: States) -> Tensor:
        """Return affine functions [C, n, F] that are orthonormal under the first crowd met."""
        model = self.walker.model
        y = plain_features(model.state_space, x, crowd if model.common_dim else None)
        if step not in self.frames:
            rows = y.detach().flatten(0, -2)
            centre, spread = rows.mean(0), rows.std(0)
            gain = torch.where(spread > 1e-9 * centre.abs(), 1 / spread, 0.0)
            rows = (rows - centre) * gain
            sizes, axes = torch.linalg.eigh(rows.T @ rows / len(rows))
            frame = gain[:, None] * axes * torch.where(sizes > 1e-6, sizes.rsqrt(), 0.0)
            self.frames[step] = centre, frame
        centre, frame = self.frames[step]
        return torch.nn.functional.pad((y - centre) @ frame, (0, 1), value=1.0)

    def corrected(self, correction: Tensor | None, step: int, x: Tensor, crowd: States) -> Choice:
        """Act, after adding the function with the coefficients `correction` [N, F, k]."""
        mean, log_sd = self.act(step, x, crowd)
        if correction is not None:
            shift = self.basis(step, x, crowd) @ correction[step] * self.unit
            mean = mean + shift * self._inside(mean)
            space = self.walker.model.action_space
            mean = mean if self.walker.entropy.exploring else space.clamp(mean)
        return Choice(mean if mean.requires_grad else mean.clone().requires_grad_(), log_sd)

    @torch.no_grad()
    def step(self, track: Track, gradients: Tensor, correction: Tensor | None) -> Tensor:
        """Return the affine part [N, F, k] of the Newton steps along `track`."""
        parts, factor = [], self.walker.model.discount_factor
        for step, (x, choice) in enumerate(zip(track.states, track.choices, strict=False)):
            basis = self.basis(step, x, track.crowds[step])
            scale = scale_of(self.walker, choice, self.scale)
            newton = (gradients[step] * scale) @ self.inverses[step] * scale / factor**step
            held = 0.0 if correction is None else -basis @ correction[step]
            newton = torch.where(self._inside(choice.mean), newton / self.unit, held)
            rows = basis.flatten(0, -2).T, newton.flatten(0, -2).T
            parts.append(least_squares(*rows, 1e-6 * rows[0].shape[1]).T)
        return torch.stack(parts)

    def _inside(self, mean: Tensor) -> Tensor:
        """Mark the actions that no bound holds."""
        space, near = self.walker.model.action_space, _TOUCH * self.scale
        if not space.box or self.walker.entropy.exploring:
            return torch.ones_like(mean, dtype=torch.bool)
        return (space.clamp(mean - near) == mean - near) & (space.clamp(mean + near) == mean + near)


class Reaction:
    """Solves on two independent `batches`, so that the product of the answers is free of noise."""

    def __init__(
        self,
        teams: Mapping[str, Correctable],
        batches: list[Batch],
        planning: bool,
        count: Callable[[int], None],
    ) -> None:
        self.teams, self.planning, self.count = teams, planning, count
        self.steps = [self._respond(batch, None) for batch in batches]
        self.distances, gains = zip(*map(self._solve, batches, self.steps), strict=True)
        self.amplification = max(gains)

    def excess(self, name: str, square: float) -> float:
        """Return what the crowd's reaction adds to the squared relative error of `name`.

        One path for each agent makes this noisy, so it is capped by what the reaction could make
        of the `square` of all populations' Newton steps, which is known far better.
        """
        found = _product(self.distances, name) - max(_product(self.steps, name), 0.0)
        return max(min(found, (self.amplification**2 - 1) * square), 0.0)

    def deviation(self, name: str) -> Act:
        """Return the policy after its Newton step, shrunk as far as that step is noise."""
        mean = torch.stack([step[name] for step in self.steps]).mean(0)
        share = max(_product(self.steps, name), 0.0) / (_product([{name: mean}] * 2, name) + 1e-300)
        return partial(self.teams[name].corrected, share * mean)

    @torch.enable_grad()
    def _respond(self, batch: Batch, corrections: Mapping[str, Tensor] | None) -> dict[str, Tensor]:
        given = {name: corrections[name] if corrections else None for name in self.teams}
        parties = {
            name: Party(team.walker, partial(team.corrected, given[name]), *batch[name])
            for name, team in self.teams.items()
        }
        self.count(sum(party.start.shape[:-1].numel() for party in parties.values()))
        tracks = walk(parties, planning=self.planning)
        slopes = gradients_of(tracks)
        return {n: t.step(tracks[n], slopes[n].mean, given[n]) for n, t in self.teams.items()}

    def _solve(self, batch: Batch, step: dict[str, Tensor]) -> tuple[dict[str, Tensor], float]:
        """Return (I - K)⁻¹ `step`, and the most that it lengthens any direction that was tried."""

        def joined(parts: Mapping[str, Tensor]) -> Tensor:
            return torch.cat([part.flatten() for part in parts.values()])

        def parted(vector: Tensor) -> dict[str, Tensor]:
            parts = vector.split([part.numel() for part in step.values()])
            return {n: part.view_as(step[n]) for n, part in zip(step, parts, strict=True)}

        wanted, directions, images = joined(step), list[Tensor](), list[Tensor]()
        length = _PUSH * sum(len(part) * part.shape[-1] for part in step.values()) ** 0.5
        for _ in range(_KRYLOV):
            new = images[-1] if images else wanted
            rest = new - sum((new @ old) * old for old in directions)
            if not rest.norm() > 1e-6 * new.norm():
                break
            directions.append(rest / rest.norm())
            after = joined(self._respond(batch, parted(length * directions[-1])))
            images.append((wanted - after) / length)
        if not directions:
            return step, 1.0
        tried, found = torch.stack(directions), torch.stack(images)
        weights = least_squares(found, wanted[None], 1e-9)[0]
        least = torch.linalg.svdvals(found.nan_to_num(0, 0, 0))[-1]
        return parted(wanted + weights @ (tried - found)), float(1 / least.clamp_min(1e-9))


def _product(pair: Sequence[dict[str, Tensor]], name: str) -> float:
    return float((pair[0][name] * pair[1][name]).sum(1).mean())
