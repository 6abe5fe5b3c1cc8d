"""The built-in models, by the names that run files use."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from distlineage.errors import InputError, suggestion
from distlineage.models.branching import BRANCHING_REPORTER
from distlineage.models.dilution import DyeDilution
from distlineage.models.expression import GENE_EXPRESSION, OSMOTIC_RESPONSE
from distlineage.models.kinetics import Kinetics
from distlineage.models.level import FLUCTUATING_LEVEL
from distlineage.models.protocol import Model
from distlineage.models.reactions.building import reaction_model
from distlineage.models.switching import SWITCHING_REPORTER
from distlineage.settings import check_keys

AnyModel = Model | Kinetics | DyeDilution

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
BUILDERS: dict[str, Callable[..., AnyModel]] = {
    "reactions": reaction_model,
    DyeDilution.name: DyeDilution,
}


def built_in(name: str, **options: Any) -> AnyModel:
    """A built-in model. `options` are the other keys of a run file's [model] table."""
    if name in BUILDERS:
        check_keys(options, inspect.signature(BUILDERS[name]).parameters, "[model]")
        return BUILDERS[name](**options)
    if name not in BUILT_IN:
        remedy = suggestion(name, [*BUILT_IN, *BUILDERS])
        raise InputError(
            f'There is no built-in model {name!r}. {remedy} Your own is "file.py:name".'
        )
    return with_options(BUILT_IN[name], options)


def with_options(model: AnyModel, options: Mapping[str, Any]) -> AnyModel:
    check_keys(options, ["root_state"] if isinstance(model, Kinetics) else [], "[model]")
    return replace(model, **options) if isinstance(model, Kinetics) and options else model
