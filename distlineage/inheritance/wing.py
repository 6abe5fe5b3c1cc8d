"""The door to inherited kinetic rates, which `saem` fits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from distlineage.door.tree_wing import TreeWing, filled_in, reading_options
from distlineage.door.wing import Checked, Draft, Options, Table, Truths
from distlineage.inheritance.built_in import GENE_EXPRESSION, OSMOTIC_RESPONSE
from distlineage.inheritance.kinetics import Kinetics
from distlineage.inheritance.population import Population
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.settings import SAEM
from distlineage.inheritance.simulation import simulate_cells
from distlineage.lineages.lineages import Lineages
from distlineage.lineages.suitability import check_inputs
from distlineage.results.text import number
from distlineage.runners.base import Runner

OPTIONS: dict[str, Options] = {
    "model": {"root_state": ("estimate", "if roots do not start from the model's initial state")},
    "method": {
        "covariance": ("diagonal", 'or "full"'),
        "noise": ("additive", 'or "proportional", "combined"'),
    },
}


class InheritanceWing(TreeWing):
    model_type, method = Kinetics, SAEM
    built_in: ClassVar[Table] = {m.name: m for m in (GENE_EXPRESSION, OSMOTIC_RESPONSE)}
    model_keys, extending_keys, exported = ("root_state",), ("method.max_iterations",), ("cells",)

    def check(self, run: Checked) -> tuple[Population, Table]:
        run.refuse_likelihood()
        population = Population(run.model, run.method, run.parameters)
        given = {**population.constants, **population.given}
        return population, {"model": {"root_state": run.model.root_state}, "parameters": given}

    def draft(self, model: Kinetics, data: Lineages) -> Draft:
        constants = {name: (value, "a constant") for name, value in model.constants.items()}
        fixable = {"inheritance": (0, "fix it at 0 to test whether there is any"), **constants}
        reading = reading_options(data, model.name, 1, model.inputs)
        return Draft({"data": reading, "parameters": fixable, **OPTIONS})

    def simulate(self, run: Checked, rng: np.random.Generator) -> Lineages:
        def readings(shape: Lineages) -> np.ndarray:
            check_inputs(shape, run.model.inputs, run.model.name)
            problem = Problem.of(shape, replace(run.model, root_state="known"), run.known)
            return simulate_cells(problem, run.known.typical, rng)[1][:, None]

        return filled_in(run, readings)

    def open_fitting(self, run: Checked, runner: Runner) -> Any:
        from distlineage.inheritance.saem.estimation import open_saem

        return open_saem(run, runner)

    def rehearsal(self, run: Checked, summary: Callable[[], Table]) -> tuple[Checked, Truths]:
        truth = {name: own["estimate"] for name, own in summary()["parameters"].items()}
        given = {name: value for name, value in truth.items() if not name.startswith("sigma.")}
        return run, lambda rng: (truth, {**run.parameters, **given})

    def panels(self, result: Any) -> list[Any]:
        from distlineage.inheritance.plots import panels

        return panels(result)

    def notes(self, summary: Table) -> list[str]:
        indirect = summary.get("indirect") or {}
        listing = ", ".join(f"{name} {number(own['estimate'])}" for name, own in indirect.items())
        return [f"indirect two-step estimate: {listing}"] if indirect else []
