"""The door to dye dilution, which `quasi-likelihood` fits."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from distlineage.door.fitting import Evaluation
from distlineage.door.likelihood import Likelihood
from distlineage.door.wing import Checked, Draft, Options, Table, Truths, Wing
from distlineage.dye.branching.exact import exact_loglik
from distlineage.dye.branching.layout import Layout
from distlineage.dye.branching.model import DyeDilution
from distlineage.dye.branching.multistart import fixed_loglik
from distlineage.dye.branching.settings import NOISE_NAMES, QuasiLikelihood
from distlineage.dye.branching.simulation import empty_counts, simulate_counts
from distlineage.dye.branching.timesteps import candidates
from distlineage.dye.counts import Counts, read_counts, write_counts_store
from distlineage.errors import InputError
from distlineage.results.text import number
from distlineage.runners.base import Runner
from distlineage.settings import check_keys, to_table
from distlineage.tables.paths import named_paths

OPTIONS: dict[str, Options] = {
    "model": {
        "timestep": ("auto", 'or a length, a list to try, or "continuous"'),
        "initial": (10000, "undivided cells at time 0; left out, the first counts are the start"),
        "lag": (0, "a time before which no cell divides"),
        "generation_groups": ([0, 1], "the first generation of each group with its own rates"),
    },
    "parameters": {"die": (0, "fix it at 0 to test whether cells die")},
    "method": {"measurement_noise": ("auto", "or none, additive, proportional, combined")},
}


class DyeWing(Wing):
    model_type, method, data_type, reader = DyeDilution, QuasiLikelihood, Counts, "read_counts"
    built_in: ClassVar[Table] = {DyeDilution.name: DyeDilution}
    extending_keys, exported = ("method.resamples",), ("expected",)
    store_data, open_data = staticmethod(write_counts_store), staticmethod(read_counts)

    def read_data(self, table: Table, folder: Path, design: Any) -> tuple[Counts, Table]:
        check_keys(table, ["path", "columns"], "[data]")
        check_keys(table.get("columns", {}), table.get("columns", {}), "`data.columns`")
        path, *others = named_paths("data.path", table.get("path"), folder)
        if others:
            raise InputError(
                "`data.path` names several files of counts. Put them in one, with a `condition` "
                "column."
            )
        return read_counts(path, table.get("columns")), {**table, "path": path}

    def check(self, run: Checked) -> tuple[None, Table]:
        """The parameters' names depend on the data, so a `Layout` checks those."""
        run.refuse_likelihood(Likelihood("exact"))
        check_keys(run.parameters, run.parameters, "[parameters]")
        return None, {"model": to_table(run.model), "parameters": dict(run.parameters)}

    def draft(self, model: DyeDilution, data: Counts) -> Draft:
        return Draft(OPTIONS)

    def simulate(self, run: Checked, rng: np.random.Generator) -> Counts:
        design, shape = run.design, run.given_data
        if design and design.times:
            shape = empty_counts(tuple(design.times), design.replicates, design.generations)
        elif shape is None:
            raise InputError(
                "Simulating counts needs their times. Add times = [24, 48, 72] under [simulate]."
            )
        return simulate_counts(_fixed_layout(run, shape), rng)

    def loglik(self, run: Checked, repeats: int, runner: Runner) -> Evaluation:
        layout, started = _fixed_layout(run, run.data), time.perf_counter()
        exact = run.likelihood.method == "exact"
        value = exact_loglik(layout, layout.parameters.typical) if exact else fixed_loglik(layout)
        method = "exact" if exact else "quasi-likelihood"
        return Evaluation(method, None, [value] * repeats, time.perf_counter() - started, 0.0, [])

    def open_fitting(self, run: Checked, runner: Runner) -> Any:
        from distlineage.dye.branching.quasi_likelihood import open_quasi_likelihood

        return open_quasi_likelihood(run, runner)

    def rehearsal(self, run: Checked, summary: Callable[[], Table]) -> tuple[Checked, Truths]:
        chosen = (fitted := summary())["diagnostics"]
        truth = {name: own["estimate"] for name, own in fitted["parameters"].items()}
        truth |= {name: chosen[name] for name in NOISE_NAMES if name in chosen}
        model = replace(run.model, timestep=chosen["timestep"], lag=chosen["lag"])
        return run.but(model=model), lambda rng: (truth, {**run.parameters, **truth})

    def panels(self, result: Any) -> list[Any]:
        from distlineage.dye.plots import panels

        return panels(result.tables)

    def notes(self, summary: Table) -> list[str]:
        found, keys = summary["diagnostics"], ("timestep", "lag", "measurement_noise")
        return [", ".join(f"{key.replace('_', ' ')} {number(found[key])}" for key in keys)]


def _fixed_layout(run: Checked, counts: Counts) -> Layout:
    pair, *others = candidates(counts, run.model)
    if others:
        raise InputError(
            "At fixed parameters the model needs one `timestep` and one `lag`. Give each a number."
        )
    noise = "combined" if any(name.startswith("noise") for name in run.parameters) else "none"
    return Layout(counts, run.model, run.parameters, noise, *pair)
