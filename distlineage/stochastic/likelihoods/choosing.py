"""Try a route near the posterior, and change it on what that shows.

- A model that passed for linear and Gaussian, but fails the check at likely parameters, gets a
  derived guide like any other.
- A derived guide is set against blind particles. A log estimate falls short of the log-likelihood
  by half its variance, and by more if the particles miss a region altogether. So for equal work the
  higher one is the better, and a guide that is not higher, or less noisy, is dropped. It is dropped
  too if the readings allow distant paths, or blind particles find likelihood that it does not.
- Rates of division and death get as many quadrature nodes as they need.
- `auto` leaves `pairwise` for `unbiased` if the two measurably differ.

Work is counted in particles and never timed, so that a seed decides the same on any machine.
"""

from dataclasses import replace

import numpy as np

from distlineage.lineages.forest import extract, readings_per_division
from distlineage.stochastic.likelihoods.estimator import Estimator
from distlineage.stochastic.likelihoods.fineness import find_fineness
from distlineage.stochastic.likelihoods.gap import (
    approximation_gap,
    by_tree,
    log_mean,
    smallest_trees,
)
from distlineage.stochastic.likelihoods.guide.paths import rival_peak
from distlineage.stochastic.likelihoods.guide.structure import (
    MOVES,
    Structure,
    Unguidable,
    find_structure,
)
from distlineage.stochastic.likelihoods.guide.tables import Tables
from distlineage.stochastic.likelihoods.hints import central, relearn
from distlineage.stochastic.likelihoods.networks.survey import unsettled
from distlineage.stochastic.likelihoods.route import (
    DERIVED,
    NONE,
    Route,
    network_route,
    written_route,
)
from distlineage.stochastic.likelihoods.shard import NO_HINTS, Effort, exact_for
from distlineage.stochastic.likelihoods.tuning import Allotment
from distlineage.stochastic.models.lives.timed import Timed
from distlineage.stochastic.models.reactions.system import scheme_of

TRIED_READINGS, REPEATS, PARTICLES = 6_000, 32, 64
MANNERS = ((0.0, 1.0), (0.04, 1.0), (0.1, 1.0), (0.04, 0.7), (0.04, 0.3))  # tails and trust
NETWORK_MANNERS = ((1.0, 1.0), (0.4, 1.0), (0.1, 1.0))  # the most cautious first
WORTH_BOLDNESS = 1.5  # a ratio of variances
EASY = 0.25  # a variance with which no other manner is worth trying
VIABLE = 4.0  # the variance a tree, of many blind particles, beyond which they are no way out
HOPELESS = 100.0  # the same, beyond which even a guide that may miss something is better
BLIND_WORK, MISSED = 2e7, 0.2  # particle-readings; and log-likelihood, beyond the errors


def choose(
    allotment: Allotment, estimator: Estimator, thetas: np.ndarray, rng: np.random.Generator
) -> Allotment:
    """`thetas` are likely parameters, from which the guide has learned."""
    doubt = ""
    if estimator.panels:
        allotment, doubt = _refined(allotment, estimator, thetas, rng)
    route = allotment.effort.route
    if route.reduction:
        found = _for_network(estimator, allotment.effort, thetas, rng)
        same = found.key[:2] == route.key[:2]
        allotment = replace(allotment, route=found) if same else Allotment.initial(estimator, found)
    elif (
        route.exact
        and route.guide == DERIVED
        and not is_verified(estimator, allotment.effort, thetas)
    ):
        route = _not_exact(estimator, thetas)
        allotment = relearn(Allotment.initial(estimator, route), estimator, thetas, rng)
    if route.guide == DERIVED and route.structure and not route.structure.gaussian:
        found = _tried(estimator, allotment.effort, route.structure, central(thetas), rng)
        if found.guide == DERIVED:
            allotment = replace(allotment, route=found)
        else:
            allotment = relearn(Allotment.initial(estimator, found), estimator, thetas, rng)
    route = allotment.effort.route
    if estimator.settings.method == "auto" and route.method == "pairwise":
        gap = approximation_gap(estimator, allotment.effort, central(thetas), rng)
        if gap.is_notable(estimator.trees):
            route = replace(route, method="unbiased", why=f"{route.why}, and the {gap}")
            allotment = replace(Allotment.initial(estimator, route), hints=allotment.hints)
        allotment = replace(allotment, gap=gap)
    route = allotment.effort.route
    return replace(
        allotment, chosen=True, route=replace(route, doubt=f"{route.doubt} {doubt}".strip())
    )


def _refined(
    allotment: Allotment, estimator: Estimator, thetas: np.ndarray, rng: np.random.Generator
) -> tuple[Allotment, str]:
    assert isinstance(estimator.model, Timed)
    given = estimator.data, estimator.model, estimator.values_at, central(thetas), rng
    found = find_fineness(*given)
    if found.panels != estimator.panels:
        estimator.refine(found.panels)
        unlearned = replace(allotment, hints=NO_HINTS, panels=found.panels)
        allotment = relearn(unlearned, estimator, thetas, rng)
    return allotment, (
        f"Even with {4 * found.panels} nodes in a life, integrating the rates leaves an error of "
        f"about {found.error:.2g} in the log-likelihood. Smooth any rate that jumps or spikes."
    ) * (found.error > found.allowed)


def is_verified(estimator: Estimator, effort: Effort, thetas: np.ndarray) -> bool:
    """Whether the messages were exact at all of these, so that no particles were called on."""
    tables = exact_for(estimator.model, effort.route, estimator.forest)
    return tables.is_exact(np.array(thetas, order="C"))


def _for_network(
    estimator: Estimator, effort: Effort, thetas: np.ndarray, rng: np.random.Generator
) -> Route:
    """Near the posterior its states may be fewer than the priors suggested, or more."""
    model, settings, theta = estimator.model, estimator.settings, central(thetas)
    scheme, likely = scheme_of(model), np.vstack([theta, thetas[1:]])
    assert scheme is not None
    route = network_route(model, scheme, settings, estimator.lineages, estimator.each(likely))
    if route.exact and not is_verified(estimator, effort._replace(route=route), likely):
        route = replace(
            route,
            why=f"{route.why}, but for trees that are all but impossible, which particles estimate",
        )
    assert route.reduction is not None
    doubt = unsettled(model, scheme, route.reduction, estimator.forest, theta)
    if not route.exact:
        divisions, repeated = (
            smallest_trees(estimator, TRIED_READINGS // 10),
            np.tile(theta, (REPEATS, 1)),
        )
        blind = written_route(
            model, settings, "the derived guide was dropped, as blind particles do as well"
        )
        rivals = [
            (replace(route, tails=tails, trust=trust), PARTICLES)
            for tails, trust in NETWORK_MANNERS
        ]
        rivals.append(
            (
                replace(blind, method=route.method),
                int(np.clip(PARTICLES / route.reduction.saving, 4, 4096)),
            )
        )
        trials = [
            by_tree(estimator, effort._replace(route=own), divisions, repeated, count, rng)
            for own, count in rivals
        ]
        # Trials miss the rare large weights of a bolder manner, so it must have something to gain.
        best = 0 if _noise(trials[0]) < EASY else _best(trials)
        if best < len(NETWORK_MANNERS):
            enough = WORTH_BOLDNESS * _noise(trials[best])
            best = next((n for n in range(best) if _noise(trials[n]) < enough), best)
        route = rivals[best][0]
    return replace(route, doubt=doubt)


def _not_exact(estimator: Estimator, thetas: np.ndarray) -> Route:
    """Whatever trials missed may be anywhere, so nothing is taken as smooth."""
    why = "the model is linear and Gaussian only in part"
    try:
        found = find_structure(estimator.model, estimator.lineages, estimator.each(thetas))
    except Unguidable as error:
        return Route("unbiased", NONE, f"{why}, and {error}")
    if found.gaussian:
        usages = [replace(usage, ragged=True, rounds=2) for usage in found.usages]
        found = replace(found, usages=usages, linear=False, quadratic=False)
    return Route("unbiased", DERIVED, f"{why}, so a guide was derived from it", found)


def _tried(
    estimator: Estimator,
    effort: Effort,
    structure: Structure,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> Route:
    divisions, thetas = smallest_trees(estimator, TRIED_READINGS), np.tile(theta, (REPEATS, 1))
    model, settings = estimator.model, estimator.settings

    def blind(cause: str) -> Route:
        found = written_route(model, settings)
        return replace(found, why=f"the derived guide was dropped, as {cause}")

    forest = extract(estimator.forest, divisions)[0]
    readings = readings_per_division(estimator.forest)[divisions].sum()
    count = int(np.clip(BLIND_WORK / (8 * readings), PARTICLES, 1 << 14))
    unguided = Effort(effort.particles, NO_HINTS, Route(effort.route.method, NONE))

    def estimates(own: Effort, particles: int, repeats: int = REPEATS) -> np.ndarray:
        return by_tree(estimator, own, divisions, thetas[:repeats], particles, rng)

    doubt, trials = "", []
    if structure.smooth and (peak := rival_peak(Tables(model, structure, forest), theta)):
        cause = (
            f"`log_density` leaves distant values of {model.states[peak[1]]!r} about equally "
            f"likely, as in {estimator.lineages.cell_name(forest.cell[2 * peak[0]])}"
        )
        if _noise(many := estimates(unguided, count, 8)) < HOPELESS * many.shape[1]:
            return blind(f"{cause}, and it would follow only one")
        doubt = (
            f"The derived guide follows one path where {cause}, and blind particles are too noisy "
            "to check it. The likelihood may be too low. Make the reading tell such states apart."
        )
    for tails, trust in MANNERS:
        route = replace(effort.route, tails=tails, trust=trust, rough=False, doubt=doubt)
        trials.append((route, estimates(effort._replace(route=route), PARTICLES)))
        if _noise(trials[0][1]) * len(estimator.tree) / len(divisions) < EASY:
            break
    route, guided = trials[_best([found for _, found in trials])]
    if _best([guided, estimates(unguided, PARTICLES * _relative_work(structure))]):
        return blind(_obstacle(structure))
    many = estimates(unguided, count, 8)
    if _missed(many, guided).max() <= MISSED:
        return route
    missed = _missed(many, estimates(effort._replace(route=route), count, 8))
    if missed.max() <= MISSED:
        return route
    root = forest.cell[::2][forest.mother < 0][missed.argmax()]
    tree = estimator.lineages.tree_name(estimator.lineages.tree[root])
    found = f"blind particles give {tree} a log-likelihood {missed.max():.1f} higher"
    if _noise(many) < VIABLE * many.shape[1]:
        return blind(found)
    doubt = f"The derived guide misses something: {found}. Check it for tracking errors."
    return replace(route, doubt=doubt)


def _noise(estimates: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(estimates.var(axis=0, ddof=1), nan=1e6).sum())


def _best(trials: list[np.ndarray]) -> int:
    """The least noisy of those whose mean is not clearly below another's. Ties go to the first."""
    means = np.array([np.maximum(found, -1e12).sum(axis=1).mean() for found in trials])
    noise = np.array([_noise(found) for found in trials])
    error = np.sqrt((noise + noise[means.argmax()]) / REPEATS)
    behind = means.max() - means > np.minimum(3 * error + 0.05, 0.5 * np.minimum(noise, 1e3) + 5)
    return int(np.argmin(np.where(behind, np.inf, noise * [1, *[1.15] * (len(trials) - 1)] + 1e-3)))


def _missed(blind: np.ndarray, guided: np.ndarray) -> np.ndarray:
    """Per tree, by how much the blind estimate is higher, beyond the errors."""
    (theirs, their_variance), (ours, our_variance) = log_mean(blind), log_mean(guided)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(theirs - ours - 4 * np.sqrt(their_variance + our_variance))


def _relative_work(structure: Structure) -> int:
    """Of a guided particle against a blind one."""
    usage = structure.usage("advance")
    return 2 + (usage.rounds * (usage.normals + 1) if usage.pooled else usage.rounds - 1)


def _obstacle(structure: Structure) -> str:
    for role, usage in zip(MOVES, structure.usages, strict=False):
        if usage.counts:
            return f"`{role}` makes Poisson or binomial draws, which it cannot steer"
    if not structure.linear:
        role = max(MOVES[::-1], key=lambda role: structure.usage(role).rounds)
        return f"`{role}` is too far from linear, and blind particles do as well"
    return "`log_density` is too far from Gaussian, or too broad, and blind particles do as well"
