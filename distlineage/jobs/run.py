"""A run: data, a model, what is known of its parameters, and a method."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from distlineage.data.counts import Counts
from distlineage.data.lineages import Lineages
from distlineage.data.shapes import Design
from distlineage.dye.settings import QuasiLikelihood
from distlineage.errors import InputError
from distlineage.likelihood.settings import Likelihood
from distlineage.models.catalogue import AnyModel, built_in
from distlineage.models.dilution import DyeDilution
from distlineage.models.kinetics import Kinetics
from distlineage.models.protocol import Model
from distlineage.models.space import ParameterSpace
from distlineage.pmmh.settings import PMMH
from distlineage.saem.population import Population
from distlineage.saem.settings import SAEM
from distlineage.settings import check_integer, check_keys, to_table

METHOD_FOR: dict[type, Any] = {Model: PMMH, Kinetics: SAEM, DyeDilution: QuasiLikelihood}


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """Everything that decides a result. Where it is computed does not, and is given to `fit`.

    `model` is a model, or a built-in one's name. In `parameters`, a number fixes a parameter,
    and for `PMMH` a prior such as "lognormal(3, 1)" has it estimated. `method` defaults to the
    one that suits the model. `design` is the experiment that `simulate` draws; without one it
    follows the shape of `data`.
    """

    model: str | AnyModel
    data: Lineages | Counts | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    likelihood: Likelihood = field(default_factory=Likelihood)
    method: PMMH | SAEM | QuasiLikelihood | None = None
    design: Design | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0, 2**63 - 1)
        is_dye = isinstance(model_of(self), DyeDilution)
        if self.data is not None and not isinstance(self.data, Counts if is_dye else Lineages):
            reader = "read_counts" if is_dye else "read_lineages"
            raise InputError(
                f"`data` is a {type(self.data).__name__}. For this model, read it with `{reader}`."
            )
        settings_of(self)


def model_of(run: Run) -> Any:
    model = built_in(run.model) if isinstance(run.model, str) else run.model
    if type(model) not in METHOD_FOR:
        raise InputError(
            f"`model` is a {type(model).__name__}. Give a model, or a built-in's name."
        )
    return model


def method_of(run: Run) -> Any:
    model = model_of(run)
    suited = METHOD_FOR[type(model)]
    if run.method is not None and not isinstance(run.method, suited):
        raise InputError(
            f"Model {model.name!r} cannot be fitted by "
            f"{getattr(run.method, 'name', run.method)!r}. Set `method.name` to "
            f'"{suited.name}".'
        )
    return run.method or suited()


def data_of(run: Run) -> Any:
    if run.data is None:
        raise InputError('The run has no data. Name a file under [data], as in path = "trees.csv".')
    return run.data


def settings_of(run: Run) -> dict[str, Any]:
    """The checked run as a run file's tables, less the places of its data and model."""
    model, method = model_of(run), method_of(run)
    tables: dict[str, Any] = {"seed": run.seed, "model": {"name": model.name}}
    if isinstance(model, Model):
        run.likelihood.resolved(model)
        tables["parameters"] = ParameterSpace(model.parameters, run.parameters).resolved
        tables["likelihood"] = to_table(run.likelihood)
    elif isinstance(model, DyeDilution) and run.likelihood in (Likelihood(), Likelihood("exact")):
        check_keys(run.parameters, run.parameters, "[parameters]")
        tables["parameters"] = dict(run.parameters)
        tables["model"] |= to_table(model)
    elif run.likelihood != Likelihood():
        raise InputError(f"`{method.name}` has no use for [likelihood]. Remove that table.")
    else:
        population = Population(model, method, run.parameters)
        tables["parameters"] = {**population.constants, **population.given}
        tables["model"]["root_state"] = model.root_state
    return {**tables, "method": {"name": method.name, **to_table(method)}}
