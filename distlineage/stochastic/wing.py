"""The door to stochastic models, which `pmmh` fits."""

import logging
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from distlineage.door.fitting import Evaluation
from distlineage.door.tree_wing import TreeWing, filled_in
from distlineage.door.wing import Checked, Table, Truths
from distlineage.lineages.design import Design
from distlineage.lineages.lineages import Lineages
from distlineage.runners.base import Runner
from distlineage.settings import to_table
from distlineage.stochastic.built_in import wandering
from distlineage.stochastic.built_in.branching import BRANCHING_REPORTER
from distlineage.stochastic.built_in.level import FLUCTUATING_LEVEL, as_first_released
from distlineage.stochastic.built_in.switching import SWITCHING_REPORTER
from distlineage.stochastic.draft import BIRTH_AND_DEATH, draft, typical_cycle
from distlineage.stochastic.likelihood.estimator import open_estimator
from distlineage.stochastic.likelihood.evaluation import evaluate
from distlineage.stochastic.likelihood.route import first_route
from distlineage.stochastic.model import Model
from distlineage.stochastic.pmmh.settings import PMMH
from distlineage.stochastic.reactions import model as networks
from distlineage.stochastic.reactions.scheme import scheme_of
from distlineage.stochastic.simulation import Simulation
from distlineage.stochastic.space import ParameterSpace

log = logging.getLogger(__name__)

# Kuzmanovska's first example.
DEMO = {
    "seed": 1,
    "model": {"name": "branching-reporter"},
    "parameters": {"from_off": "dirichlet(1, 1, 1)", "from_on": "dirichlet(1, 1, 1)"},
    "likelihood": {"method": "pairwise"},
    "simulate": {"trees": 3, "generations": 6},
}


class StochasticWing(TreeWing):
    model_type, method = Model, PMMH
    built_in: ClassVar[Table] = {
        **{m.name: m for m in (BRANCHING_REPORTER, SWITCHING_REPORTER, FLUCTUATING_LEVEL)},
        wandering.NAME: wandering.wandering_level,
        "reactions": networks.reaction_model,
    }
    path_keys = (*TreeWing.path_keys, "model.sbml")
    extending_keys, exported = ("method.draws",), ("states",)
    draft = staticmethod(draft)

    def check(self, run: Checked) -> tuple[ParameterSpace, Table]:
        space = ParameterSpace(run.model.parameters, {**_from_the_data(run), **run.parameters})
        if run.likelihood.method == "exact":  # refuses a model that has none
            first_route(run.model, run.likelihood, run.given_data, space.typical[None])
        return space, {"parameters": space.resolved, "likelihood": to_table(run.likelihood)}

    def earlier_forms(self, model: Model) -> list[Model]:
        return [as_first_released(model), networks.as_first_released(model)]

    def example_model(self, table: Table) -> Table:
        bare = table["name"] == "reactions" and not {"reactions", "sbml"} & set(table)
        return BIRTH_AND_DEATH if bare else {}

    def simulate(self, run: Checked, rng: np.random.Generator) -> Lineages:
        return filled_in(run, lambda shape: Simulation(shape, run.model).readings(_fixed(run), rng))

    def loglik(self, run: Checked, repeats: int, runner: Runner) -> Evaluation:
        theta = _fixed(run)
        with open_estimator(run.data, run.model, run.likelihood, runner, theta[None]) as estimator:
            return evaluate(estimator, theta, repeats, run.seed)

    def open_fitting(self, run: Checked, runner: Runner) -> Any:
        from distlineage.stochastic.pmmh.posterior import open_pmmh

        return open_pmmh(run, runner)

    def rehearsal(self, run: Checked, summary: Callable[[], Table]) -> tuple[Checked, Truths]:
        def from_the_prior(rng: np.random.Generator) -> tuple[Table, Table]:
            space = run.known
            z = rng.standard_normal(space.dimension)
            truth = space.named(space.theta(z) if space.free else space.typical)
            return truth, {
                name: [truth[f"{name}.{part}"] for part in parameter.parts] or truth[name]
                for name, parameter in run.model.parameters.items()
            }

        return run, from_the_prior

    def panels(self, result: Any) -> list[Any]:
        from distlineage.stochastic.plots import panels

        return panels(result)

    def notes(self, summary: Table) -> list[str]:
        found = summary["diagnostics"]
        return (
            [f"likelihood: {found['likelihood']}, since {found['reason']}"]
            if found.get("reason")
            else []
        )


def _from_the_data(run: Checked) -> Table:
    """Steady roots take the time between divisions from the trees, unless it is given."""
    scheme = scheme_of(run.model)
    if not (scheme and scheme.burn_in) or "cycle" in run.parameters:
        return {}
    cycle = typical_cycle(run.given_data or (run.design or Design()).lineages())
    return {"cycle": cycle} if cycle else {}


def demo_truth(run: Checked) -> Table:
    return run.known.named(run.known.typical)


def _fixed(run: Checked) -> np.ndarray:
    space = run.known
    if space.free:
        values = ", ".join(f"{space.names[i]} = {space.typical[i]:.4g}" for i in space.free)
        log.info("In place of priors, using the model's defaults or else their medians: %s", values)
    return space.typical
