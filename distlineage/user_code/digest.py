"""A hash of a model, by which `resume` notices edits."""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

from distlineage.compiled.fingerprint import source_digest
from distlineage.user_code.places import is_our_function

# For the metadata of fields that the first release did not have, whose digests must still match.
NEVER_DIGESTED, DIGESTED_IF_SET = {"digest": "never"}, {"digest": "if set"}


def _counts(field: dataclasses.Field[Any], value: Any) -> bool:
    rule = field.metadata.get("digest")
    return rule is None or (rule == "if set" and value != field.default)


def model_digest(model: Any) -> str:
    """Tells whether a model was edited. Built-in functions go by name, so upgrades can resume."""

    def described(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            skipped = {
                f.name for f in dataclasses.fields(value) if not _counts(f, getattr(value, f.name))
            }
            return described({key: item for key, item in vars(value).items() if key not in skipped})
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, Mapping):
            return [(key, described(item)) for key, item in value.items()]
        own = is_our_function(value)
        generated = own and value.__globals__ is not vars(sys.modules[value.__module__])
        return value.__name__ if own and not generated else value

    return source_digest(described(model))
