"""A fourth model family, added through the protocol alone: the mean of some numbers."""

import hashlib
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from distlineage.family.fitting import Findings, Status
from distlineage.family.protocol import Draft, ModelFamily
from distlineage.figures import Panel, grid
from distlineage.jobs.families import FAMILIES
from distlineage.settings import check_keys
from distlineage.tables.paths import named_paths


@dataclass(frozen=True)
class Constant:
    name: str = "constant"


@dataclass(frozen=True)
class Bootstrap:
    name: ClassVar[str] = "bootstrap"
    resamples: int = 200


class Numbers:
    repairs = ()

    def __init__(self, values):
        self.values, self.digest = values, hashlib.sha256(values.tobytes()).hexdigest()

    def counts(self):
        return {"numbers": len(self.values)}


@dataclass
class State:
    means: list[float] = field(default_factory=list)


class Resampling:
    start, seconds_spent = State, 0.0

    def __init__(self, run):
        self.run, self.values = run, run.data.values

    def step(self, state):
        rng = np.random.default_rng([self.run.seed, len(state.means)])
        state.means.append(float(rng.choice(self.values, len(self.values)).mean()))

    def stored(self, state):
        return state

    def restore(self, checkpoint):
        return checkpoint.read(State)

    def status(self, state):
        done, wanted = len(state.means), self.run.method.resamples
        return Status("resample", done, done, wanted, done >= wanted)

    def metrics(self, state):
        return {}

    def finish(self, state):
        lower, upper = np.quantile(state.means, [0.025, 0.975])
        moments = {"estimate": self.values.mean(), "sd": np.std(state.means)}
        return Findings(
            True, {"mean": {**moments, "lower": lower, "upper": upper}}, [], {"diagnostics": {}}
        )


class ToyFamily(ModelFamily):
    model_type, method, data_type, reader = Constant, Bootstrap, Numbers, "Numbers"
    built_in: ClassVar = {"constant": Constant()}
    extending_keys = ("method.resamples",)

    def read_data(self, table, folder, design):
        (path,) = named_paths("data.path", table["path"], folder)
        return self.open_data(path), {"path": path}

    def open_data(self, path):
        return Numbers(np.loadtxt(path))

    def store_data(self, data, path):
        np.savetxt(path, data.values)

    def check(self, run):
        check_keys(run.parameters, ["mean"], "[parameters]")
        return run.parameters.get("mean", 0.0), {"parameters": dict(run.parameters)}

    def draft(self, model, data):
        return Draft({"method": {"resamples": (1000, "more is smoother")}})

    def simulate(self, run, rng):
        return Numbers(rng.normal(run.known, size=len(run.data.values)))

    def open_fitting(self, run, runner):
        return nullcontext(Resampling(run))

    def rehearsal(self, run, summary):
        return run, lambda rng: ({"mean": 3.0}, {"mean": 3.0})

    def panels(self, result):
        figure, (plot,) = grid(1, 1)
        plot.hist(result.data.values)
        return [Panel("The numbers", "All of them.", figure)]


# A real family is listed in the registry. This one adds itself, also in a sweep's processes.
FAMILIES[Bootstrap.name] = ToyFamily()
model = Constant()
