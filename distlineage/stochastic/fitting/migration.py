"""All that is known of the checkpoints of releases 0.1 and 0.2, which are of format 1.

They mirror the classes of those releases' sampler. What lasts of them is the record of `schema.py`.
They also hold a digest of the model, as those releases described it.
"""

from typing import Any

import numpy as np

from distlineage.results.checkpoint import Checkpoint
from distlineage.stochastic.fitting.schema import Draws, Record
from distlineage.stochastic.models.built_in import level
from distlineage.stochastic.models.declarations import ExactLikelihood, Ordering
from distlineage.stochastic.models.protocol import Guide, Model, Parameter, has_rates
from distlineage.stochastic.models.reactions.system import system_of
from distlineage.user_code.digest import digested_fields

KEEPING_DRAWS = ("sample", "weigh", "done")  # the phases after warm-up
GUIDED_ROLES = {"root", "born", "advance", "divide"}


def read_record(checkpoint: Checkpoint, model: Model) -> Record:
    """From a checkpoint of any format."""
    if checkpoint.format > 1:
        return checkpoint.read(Record, "record")
    method, guided = _likelihood(checkpoint, model)
    segments = []
    if checkpoint.read(str, "phase") in KEEPING_DRAWS:
        z, log_likelihood, acceptance = (
            checkpoint.read(np.ndarray, "history", key) for key in ("z", "loglik", "acceptance")
        )
        count = checkpoint.read(int, "history", "length")
        segments.append(Draws(z[:, :, 0], log_likelihood, acceptance, count))
    return Record(method, guided, segments, checkpoint.read(int, "steps"))


def _likelihood(checkpoint: Checkpoint, model: Model) -> tuple[str, bool]:
    """Its method, and whether it had a guide. Release 0.1 derived nothing, and stored neither."""
    if route := checkpoint.read(dict, "scheme", "allotment").get("route"):
        return route["method"], route["guide"] != "none"
    method = checkpoint.about["settings"]["likelihood"]["method"]
    if method in ("auto", "exact"):
        method = "exact" if model.exact else "pairwise"
    return method, method == "exact" or model.guide is not None or _had_a_guide(model)


def _had_a_guide(model: Model) -> bool:
    """In release 0.1 `fluctuating-level` had a written guide, where it now has a derived one."""
    return model.guide is None and (model.root, model.advance) == (level.root, level.advance)


def released_forms(model: Model) -> list[dict[str, Any]]:
    """The model's fields as those releases may have digested them."""
    second = digested_fields(model) | _harmless_leftovers(model)
    for declaration in model._declarations:
        if isinstance(declaration.feature, Ordering) and not declaration.stale:
            second["ordered"] = declaration.feature.names
    first = dict(second)
    if _had_a_guide(model):  # in a digest, our own functions go by their names
        names: Any = {"root": "guided_root", "advance": "guided_advance"}
        first["guide"] = Guide(**names)
    if (system := system_of(model)) and model.log_density:  # there were no readings without noise
        noises = {law[1]: Parameter() for law in system.noises if law[0] == "parameter"}
        first["parameters"] = {**model.parameters, **noises}
        first["log_density"] = model.log_density.__globals__["GAUSSIAN"]
    return [first, second]


def _harmless_leftovers(model: Model) -> dict[str, Any]:
    """A changed copy used to keep `exact` and `guide`. A fit that they misled cannot go on."""
    leftovers: dict[str, Any] = {}
    for declaration in model._declarations:
        feature = declaration.feature
        if declaration.stale and isinstance(feature, ExactLikelihood) and not model.exact:
            if has_rates(model):
                leftovers["exact"] = feature.function
        elif declaration.stale and isinstance(feature, Guide) and not model.guide:
            replaced = {role for role in GUIDED_ROLES if getattr(feature, role)}
            independent = not (feature.weigh or replaced & set(declaration.changed_in(model)))
            if has_rates(model) or independent:
                leftovers["guide"] = feature
    return leftovers
