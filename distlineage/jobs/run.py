"""A run: data, a model, what is known of its parameters, and a method."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from distlineage.data.lineages import Lineages
from distlineage.data.shapes import Design
from distlineage.errors import InputError
from distlineage.likelihood.settings import Likelihood
from distlineage.models.catalogue import built_in
from distlineage.models.protocol import Model
from distlineage.models.space import ParameterSpace
from distlineage.pmmh.settings import PMMH
from distlineage.settings import check_integer, to_table


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """Everything that decides a result. Where it is computed does not, and is given to `fit`.

    `model` is a built-in model's name or a model. In `parameters`, a number fixes a parameter
    and a prior such as "lognormal(3, 1)" has it estimated. `design` is the experiment that
    `simulate` draws; without one it follows the shape of `data`.
    """

    model: str | Model
    data: Lineages | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    likelihood: Likelihood = field(default_factory=Likelihood)
    method: PMMH = field(default_factory=PMMH)
    design: Design | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0, 2**63 - 1)
        if self.data is not None and not isinstance(self.data, Lineages):
            raise InputError(
                f"`data` is a {type(self.data).__name__}. Pass it to `read_lineages` first."
            )
        ParameterSpace(resolve_model(self).parameters, self.parameters)
        self.likelihood.resolved(resolve_model(self))


def resolve_model(run: Run) -> Model:
    return built_in(run.model) if isinstance(run.model, str) else run.model


def require_data(run: Run) -> Lineages:
    if run.data is None:
        raise InputError('The run has no data. Name a file under [data], as in path = "trees.csv".')
    return run.data


def settings_of(run: Run) -> dict[str, Any]:
    """The run as the tables of a run file, with defaults filled in, less the places of its data and model."""
    return {
        "seed": run.seed,
        "model": {"name": resolve_model(run).name},
        "parameters": ParameterSpace(resolve_model(run).parameters, run.parameters).resolved,
        "likelihood": to_table(run.likelihood),
        "method": {"name": run.method.name, **to_table(run.method)},
    }
