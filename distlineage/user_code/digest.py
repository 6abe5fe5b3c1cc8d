"""A hash of a model, by which `resume` notices edits."""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

from distlineage.compiled.fingerprint import source_digest
from distlineage.user_code.places import is_our_function


def model_digest(model: Any) -> str:
    """Tells whether a model was edited. Built-in functions go by name, so upgrades can resume."""

    def described(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return described(vars(value))
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, Mapping):
            return [(key, described(item)) for key, item in value.items()]
        own = is_our_function(value)
        generated = own and value.__globals__ is not vars(sys.modules[value.__module__])
        return value.__name__ if own and not generated else value

    return source_digest(described(model))
