"""The demo: Kuzmanovska's first example, simulated and then fitted by particle MCMC."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from distlineage.jobs.fixed import simulate
from distlineage.jobs.run import Run, model_of
from distlineage.jobs.runfile import build_run
from distlineage.models.space import ParameterSpace
from distlineage.results import text
from distlineage.results.result import Result
from distlineage.settings import overridden

DEMO = {
    "seed": 1,
    "model": {"name": "branching-reporter"},
    "parameters": {"from_off": "dirichlet(1, 1, 1)", "from_on": "dirichlet(1, 1, 1)"},
    "likelihood": {"method": "pairwise"},
    "simulate": {"trees": 3, "generations": 6},
}


def demo_run(overrides: Mapping[str, Any]) -> tuple[Run, dict[str, float]]:
    run = build_run(overridden(DEMO, overrides), Path("demo"))
    space = ParameterSpace(model_of(run).parameters, run.parameters)
    truth = dict(zip(space.names, space.typical.tolist(), strict=True))
    return replace(run, data=simulate(run)), truth


def with_truth(result: Result, truth: Mapping[str, float]) -> str:
    parameters = {name: {"truth": truth[name], **own} for name, own in result.parameters.items()}
    return text.describe({**result.summary, "parameters": parameters})
