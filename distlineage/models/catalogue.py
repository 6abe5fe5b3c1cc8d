"""The built-in models, by the names that run files use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from distlineage.errors import InputError, suggestion
from distlineage.models.branching import BRANCHING_REPORTER
from distlineage.models.expression import GENE_EXPRESSION, OSMOTIC_RESPONSE
from distlineage.models.kinetics import Kinetics
from distlineage.models.level import FLUCTUATING_LEVEL
from distlineage.models.protocol import Model
from distlineage.models.switching import SWITCHING_REPORTER
from distlineage.settings import check_keys

AnyModel = Model | Kinetics

BUILT_IN: dict[str, Any] = {
    model.name: model
    for model in (
        BRANCHING_REPORTER,
        SWITCHING_REPORTER,
        FLUCTUATING_LEVEL,
        GENE_EXPRESSION,
        OSMOTIC_RESPONSE,
    )
}


def built_in(name: str, **options: Any) -> AnyModel:
    """A built-in model. `options` are the other keys of a run file's [model] table."""
    if name not in BUILT_IN:
        raise InputError(f"There is no built-in model {name!r}. {suggestion(name, BUILT_IN)}")
    return with_options(BUILT_IN[name], options)


def with_options(model: AnyModel, options: Mapping[str, Any]) -> AnyModel:
    check_keys(options, ["root_state"] if isinstance(model, Kinetics) else [], "[model]")
    return replace(model, **options) if options else model
