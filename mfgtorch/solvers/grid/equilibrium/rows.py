"""A behaviour as rows of numbers that can be mixed, and the norm in which their changes count."""

import numpy as np

from mfgtorch.arrays import Array
from mfgtorch.solvers.grid.distances import action_units, beside_jumps
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.laws import LARGEST_LOG, SiteLaws
from mfgtorch.solvers.grid.population import GridPopulation


class Rows:
    """The rows [·, sites] of one population: its mean actions or shares, and what else it needs.

    Those are the log deviations under entropy, and the motion unless actions are drawn.
    """

    def __init__(self, population: GridPopulation) -> None:
        model = population.model
        self.population = population
        self.space = model.action_space
        self.has_deviations = population.entropy.exploring and not self.space.choices
        drawn = self.space.choices or (model.sampled and population.entropy.exploring)
        self.has_motion = not drawn

    def of(self, behaviour: Behaviour) -> Array:
        """Return the rows of `behaviour`."""
        mean, variance = behaviour.laws.comparable(self.space)
        rows = [mean]
        if self.has_deviations:
            rows.append(0.5 * np.log(variance))
        if self.has_motion:
            assert behaviour.motion is not None
            rows.append(behaviour.motion)
        return np.concatenate(rows)

    def by_step(self, behaviour: Behaviour) -> Array:
        """Return them with each step's side by side, [steps, ·]."""
        rows = self.of(behaviour)
        return np.hstack(list(rows.reshape(len(rows), -1, self.population.mesh.size)))

    def behaviour(self, rows: Array, shapes: SiteLaws) -> Behaviour:
        """Return the behaviour with these `rows`, whose laws have the `shapes` of others."""
        mean, log_deviation, motion = self.split(rows)
        variance = np.exp(2 * log_deviation.clip(-LARGEST_LOG, LARGEST_LOG))
        if not self.has_deviations:
            variance = shapes.comparable(self.space)[1]
        laws = shapes.with_comparable(mean, variance, self.space)
        if not self.has_motion:
            return Behaviour(laws)
        lines = len(self.population.mesh.lines)
        motion = motion.copy()
        motion[lines : 2 * lines].clip(0, out=motion[lines : 2 * lines])
        return Behaviour(laws, motion)

    def split(self, rows: Array) -> list[Array]:
        """View the means, the log deviations and the motion. Either of the last may be empty."""
        actions = len(rows) - self.has_motion * self.population.motion_rows
        return np.split(rows, [actions // (1 + self.has_deviations), actions])

    def scales(self, behaviour: Behaviour, masses: Array, residual: Array) -> Array:
        """Return factors like the rows, under which the norm of a change is its relative size."""
        population = self.population
        weights = np.abs(masses[:-1]).ravel() / (len(masses) - 1)
        units = action_units(behaviour.laws, weights, self.space)
        inverses = [1 / units]
        if self.has_deviations:
            inverses.append(np.ones((len(units), 1)))
        if self.has_motion and (lines := len(population.mesh.lines)):
            assert behaviour.motion is not None
            drift, noise = np.split(behaviour.motion, [lines])
            speeds = np.sqrt((drift**2 + 0.01 * np.abs(noise[:lines])) @ weights)
            noises = np.sqrt(noise**2 @ weights)
            noises[lines:] = np.sqrt(noises[:lines].prod())  # for a covariance
            inverses += [1 / (speeds[:, None] + 1e-300), 0.5 / (noises[:, None] + 1e-300)]
        parts = [np.where(part < 1e100, part, 0) / np.sqrt(len(part)) for part in inverses]
        scales = np.concatenate(
            [np.broadcast_to(part, (len(part), len(weights))) for part in parts]
        )

        sites = population.mesh.repeated(len(masses) - 1)
        if (near := beside_jumps(sites, behaviour.laws, units, self.space)).any():
            # Weigh those sites so that the `residual` counts there in L¹.
            sizes = np.linalg.norm(scales * residual, axis=0) * near
            ratio = (weights @ sizes) ** 2 / (weights @ sizes**2 + 1e-300)
            weights = np.where(near, ratio * weights, weights)
        return scales * np.sqrt(weights)
