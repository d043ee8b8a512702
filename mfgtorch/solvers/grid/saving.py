"""The grid's answer and its refinement as plain data, for a checkpoint."""

from typing import Any

import torch

from mfgtorch.approximation import Mesh
from mfgtorch.model import Model
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Progress
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.laws import ChoiceLaws, DensityLaws, PointLaws, SiteLaws
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.meshes.refinement import Coarser, MeshRefinement
from mfgtorch.solvers.grid.population import GridPopulation, Resolution
from mfgtorch.solvers.grid.step.base import Decision
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import DECISION, LAWS, REFINEMENT_OF_MESHES, RESOLUTION

_KINDS: dict[str, Any] = {"points": PointLaws, "densities": DensityLaws, "choices": ChoiceLaws}


def saved_populations(mdp: GridMDP, answer: GridAnswer) -> State:
    """Return each population's mesh and resolution, and its part of `answer`."""
    saved = {}
    for name, population in mdp.populations.items():
        decision = answer.decisions.get(name)
        laws, motion = answer.behaviours[name]
        own = decision is None or decision.laws is not laws
        saved[name] = {
            "mesh": population.mesh.state_dict(),
            "resolution": RESOLUTION.dump(population.resolution),
            "repeats": population.repeats,
            "start": population.start,
            "steady_values": population.steady_values,
            "masses": answer.masses[name],
            "payoff": answer.payoffs[name],
            "decision": decision and DECISION.dump(decision) | {"laws": _saved_laws(decision.laws)},
            "behaviour": {"laws": _saved_laws(laws), "motion": motion} if own else None,
        }
    return saved


def parsed_answer(mdp: GridMDP, saved: State, prices: torch.Tensor | None) -> GridAnswer:
    """Invert `saved_populations`, for a game that is on the saved meshes."""
    answer = GridAnswer({}, {}, prices)
    for name, each in saved.items():
        population: GridPopulation = mdp.populations[name]
        population.resolution = RESOLUTION.parse(Resolution, each["resolution"])
        population.repeats = each["repeats"]
        population.start = each["start"]
        population.steady_values = each["steady_values"]
        answer.masses[name] = each["masses"]
        answer.payoffs[name] = each["payoff"]
        if state := each["decision"]:
            answer.decisions[name] = DECISION.parse(
                Decision, state, laws=_parsed_laws(population.model, state["laws"])
            )
            answer.behaviours[name] = answer.decisions[name].behaviour
        if state := each["behaviour"]:
            answer.behaviours[name] = Behaviour(
                _parsed_laws(population.model, state["laws"]), state["motion"]
            )
    return answer


def saved_refinement(refinement: MeshRefinement) -> State:
    """Return `refinement` as plain data."""
    coarser = {
        name: {"mesh": mesh.state_dict(), "laws": _saved_laws(laws), "masses": masses}
        for name, (mesh, laws, masses) in refinement.coarser.items()
    }
    return REFINEMENT_OF_MESHES.dump(refinement) | {
        "progress": refinement.progress.value,
        "refits": {name: mesh.state_dict() for name, mesh in refinement.refits.items()},
        "postponed": {name: mesh.state_dict() for name, mesh in refinement.postponed.items()},
        "coarser": coarser,
    }


def parsed_refinement(mdp: GridMDP, saved: State) -> MeshRefinement:
    """Invert `saved_refinement`."""
    coarser = {
        name: Coarser(
            Mesh.from_state_dict(each["mesh"]),
            _parsed_laws(mdp.populations[name].model, each["laws"]),
            each["masses"],
        )
        for name, each in saved["coarser"].items()
    }
    meshes = {
        key: {name: Mesh.from_state_dict(mesh) for name, mesh in saved[key].items()}
        for key in ("refits", "postponed")
    }
    return REFINEMENT_OF_MESHES.parse(
        MeshRefinement, saved, progress=Progress(saved["progress"]), coarser=coarser, **meshes
    )


def _saved_laws(laws: SiteLaws) -> State:
    kind = next(name for name, each in _KINDS.items() if isinstance(laws, each))
    return {"kind": kind, **LAWS[kind].dump(laws)}


def _parsed_laws(model: Model, saved: State) -> SiteLaws:
    kind = saved["kind"]
    more = {"choices": model.action_space.choices} if kind == "choices" else {}
    laws: SiteLaws = LAWS[kind].parse(_KINDS[kind], saved, **more)
    return laws
