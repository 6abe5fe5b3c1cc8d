"""Which likelihood a run gets, and why. `choosing.py` may change it on what it measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distlineage.errors import InputError
from distlineage.family.likelihood import Likelihood
from distlineage.lineages.design import Design
from distlineage.lineages.forest import build_forest
from distlineage.lineages.lineages import Lineages
from distlineage.stochastic.likelihoods.guide.structure import Structure, Unguidable, find_structure
from distlineage.stochastic.likelihoods.networks.survey import obstacle, survey
from distlineage.stochastic.likelihoods.networks.tables import Reduction
from distlineage.stochastic.models.lives.solved import solution_of
from distlineage.stochastic.models.protocol import Model, has_rates
from distlineage.stochastic.models.reactions.system import Scheme, scheme_of

OWN, DERIVED, NONE, SOLVED = "own", "derived", "none", "solved"


@dataclass(frozen=True)
class Route:
    method: str  # as in `Likelihood`, but never "auto"
    guide: str  # whose guide steers, or for "exact", whose likelihood it is
    why: str = ""
    structure: Structure | None = None  # for a derived guide, like the rest
    tails: float = 0.0  # how much its proposals' tails are thickened
    trust: float = 1.0  # the power of its messages in resampling
    doubt: str = ""  # a warning that must go with its results
    rough: bool = False  # whether the messages alone stand in, as they may before draws are kept
    slack: float = 1.0  # a factor on the error at which passes stop, for the search's hot stages
    reduction: Reduction | None = None  # for a reaction network, in place of `structure`

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    @property
    def noisy(self) -> bool:
        return not (self.exact or self.rough)

    @property
    def can_be_rough(self) -> bool:
        smooth = bool(self.reduction or (self.structure and self.structure.smooth))
        smooth = smooth or self.guide == SOLVED
        return smooth and self.method in ("unbiased", "independent-cells")

    @cached_property
    def key(self) -> tuple[object, ...]:
        """All that a worker's filter depends on."""
        manner = self.tails, self.trust, self.rough, self.slack
        return self.method, self.guide, repr((self.structure, self.reduction)), *manner


def written_route(model: Model, settings: Likelihood, why: str = "") -> Route:
    """With nothing derived: the model's own likelihood or guide, or else blind particles."""
    if model.exact and settings.method in ("auto", "exact"):
        return Route("exact", OWN, "the model has an exact likelihood")
    method = "pairwise" if settings.method in ("auto", "exact") else settings.method
    if model.guide and settings.guided:
        return Route(method, OWN, "the model has a guide of its own")
    return Route(method, NONE, why if settings.guided else "`likelihood.guided` is false")


def solved_route(model: Model, settings: Likelihood) -> Route | None:
    if (solution := solution_of(model)) is None:
        return None
    route = Route("exact" if solution.exact else "unbiased", SOLVED, solution.why)
    if settings.method in ("auto", route.method) and (solution.exact or settings.guided):
        return route
    if solution.read_at_end:
        raise InputError(
            f"With phases, model {model.name!r} has its exact likelihood only. Remove "
            "`likelihood.method`."
        )
    return None


def first_route(
    model: Model, settings: Likelihood, data: Lineages | None, thetas: np.ndarray
) -> Route:
    """`thetas` are some parameters that the run may meet."""
    if solved := solved_route(model, settings):
        return solved
    written, may_be_exact = written_route(model, settings), settings.method in ("auto", "exact")
    if written.exact or not (settings.guided or settings.method == "exact"):
        return written
    if settings.method == "independent-cells" and model.restart:
        return written_route(model, settings, "cells restart from their first readings")
    if model.guide and not may_be_exact:
        return written
    if scheme := scheme_of(model):
        return network_route(model, scheme, settings, data, thetas)
    try:
        structure, problem = find_structure(model, data, thetas), ""
    except Unguidable as error:
        structure, problem = None, f"no guide can be derived, as {error}"
    if structure and structure.gaussian and may_be_exact:
        return Route("exact", DERIVED, "the model is linear and Gaussian", structure)
    if settings.method == "exact":
        raise InputError(
            f"Model {model.name!r} has no exact likelihood. Set `likelihood.method` to "
            '"auto", "pairwise" or "unbiased".'
        )
    if model.guide or structure is None:
        return written_route(model, settings, problem)
    method = "unbiased" if settings.method == "auto" else settings.method
    return Route(method, DERIVED, _described(structure, model), structure)


def network_route(
    model: Model,
    scheme: Scheme,
    settings: Likelihood,
    data: Lineages | None,
    thetas: np.ndarray,
) -> Route:
    route = written_route(model, settings, obstacle(scheme))
    if not obstacle(scheme):
        shape = Design(generations=2).lineages()
        unread = shape.with_values(
            np.full((len(shape.time), model.channels), np.nan),
            list(map(str, range(model.channels))),
        )
        forest = build_forest(data or unread, linked=settings.method != "independent-cells")
        found = survey(model, scheme, forest, thetas, settings.method)
        method = "unbiased" if settings.method in ("auto", "exact") else settings.method
        route = Route(
            "exact" if found.exact else method, DERIVED, found.why, reduction=found.reduction
        )
    if settings.method == "exact" and not route.exact:
        raise InputError(
            f"There is no exact likelihood, since {route.why.partition(', so')[0]}. Set "
            '`likelihood.method` to "auto".'
        )
    return route


def _described(structure: Structure, model: Model) -> str:
    switches = [repr(name) for name, own in zip(model.states, structure.levels, strict=True) if own]
    reasons = {
        f"it has the switch {' and '.join(switches)}": switches,
        "some of its draws are not normal": not structure.smooth,
        "its moves are not linear": not structure.linear,
        "it has rates of division or death": has_rates(model) and not structure.quadratic,
        "its readings are not linear and Gaussian": not structure.quadratic,
        "`likelihood.method` asks for particles": True,
    }
    return f"a guide was derived from the model, as {next(filter(reasons.get, reasons))}"
