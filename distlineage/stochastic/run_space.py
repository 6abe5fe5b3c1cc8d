"""The parameters of a run, which with [vary] depend on the trees that they are for."""

import numpy as np

from distlineage.family.protocol import Checked, Table
from distlineage.family.trees import variation_of
from distlineage.lineages.design import Design
from distlineage.lineages.lineages import Lineages
from distlineage.settings import dotted
from distlineage.stochastic.draft import typical_cycle
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.models.protocol import ordered_parameters
from distlineage.stochastic.models.reactions.system import system_of
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.parameters.varied_space import VariedSpace, split_choices
from distlineage.stochastic.samplers.hierarchy import Hierarchy, Level

MOST_JOINT = 12  # coordinates that the usual sampler takes all at once


def space_of(run: Checked, data: Lineages) -> ParameterSpace:
    if not run.vary:
        return run.known
    variation = variation_of(run, run.model.parameters, data)
    return VariedSpace(run.model.parameters, _chosen(run), ordered_parameters(run.model), variation)


def plain_space(run: Checked) -> tuple[ParameterSpace, Table]:
    """What can be checked without the data, and the [parameters] with every default filled in."""
    declared = run.model.parameters
    usual, specific = split_choices(declared, _chosen(run), variation_of(run, declared, None))
    stand_ins = {}
    for key, value in specific.items():  # if every condition has its own, no common one is needed
        name = key.rpartition(".")[2]
        if name in declared and name not in usual:
            stand_ins[name] = value if declared[name].default is None else declared[name].default
    space = ParameterSpace(declared, stand_ins | usual, [ordered_parameters(run.model)])
    return space, {
        key: value for key, value in space.resolved.items() if key not in stand_ins
    } | specific


def hierarchy_of(space: ParameterSpace, problem: Problem) -> Hierarchy | None:
    """If there are too many coordinates for a sampler to move them all at once."""
    if not isinstance(space, VariedSpace):
        return None
    if not (space.of_movies.size or (space.of_conditions.size and space.dimension > MOST_JOINT)):
        return None
    forest, variation = problem.forest, space.variation
    tree = problem.data.tree[forest.cell[::2][forest.mother < 0]]

    def level(coordinates: np.ndarray, block_of_tree: np.ndarray) -> Level | None:
        if not coordinates.size:
            return None
        owner = np.full(space.dimension, -1)
        owner[coordinates] = np.arange(len(coordinates))[:, None]
        return Level(coordinates, block_of_tree[tree], owner)

    conditions = level(space.of_conditions, variation.condition_of_tree)
    movies = level(space.of_movies, variation.group_of_tree)
    if conditions and movies:  # a centred movie keeps her value, so her departure changes
        condition_of_movie = np.zeros(len(variation.groups), np.int64)
        condition_of_movie[variation.group_of_tree] = variation.condition_of_tree
        conditions.owner[space.of_movies] = condition_of_movie[:, None]
    shared = Level(space.shared[None], np.zeros_like(tree), np.zeros(space.dimension, np.int64))
    return Hierarchy(shared, conditions, movies, space.spreads, space.centring)


def _chosen(run: Checked) -> Table:
    """Steady roots take the time between divisions from the trees, unless it is given."""
    system, chosen = system_of(run.model), dotted(run.parameters) if run.vary else run.parameters
    if not (system and system.burn_in) or "cycle" in chosen:
        return chosen
    cycle = typical_cycle(run.given_data or (run.design or Design()).lineages())
    return {"cycle": cycle, **chosen} if cycle else chosen
