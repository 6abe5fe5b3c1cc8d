"""The built-in models, by the names that run files use."""

from distlineage.errors import InputError, suggestion
from distlineage.models.branching import BRANCHING_REPORTER
from distlineage.models.level import FLUCTUATING_LEVEL
from distlineage.models.protocol import Model
from distlineage.models.switching import SWITCHING_REPORTER

BUILT_IN = {
    model.name: model for model in (BRANCHING_REPORTER, SWITCHING_REPORTER, FLUCTUATING_LEVEL)
}


def built_in(name: str) -> Model:
    if name not in BUILT_IN:
        raise InputError(f"There is no built-in model {name!r}. {suggestion(name, BUILT_IN)}")
    return BUILT_IN[name]
