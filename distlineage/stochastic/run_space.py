"""The parameters of a run, which with [vary] depend on the trees that they are for."""

from distlineage.family.protocol import Checked, Table
from distlineage.family.trees import variation_of
from distlineage.lineages.design import Design
from distlineage.lineages.lineages import Lineages
from distlineage.settings import dotted
from distlineage.stochastic.draft import typical_cycle
from distlineage.stochastic.models.reactions.system import scheme_of
from distlineage.stochastic.parameters.space import ParameterSpace
from distlineage.stochastic.parameters.varied_space import VariedSpace, split_choices


def space_of(run: Checked, data: Lineages) -> ParameterSpace:
    if not run.vary:
        return run.known
    variation = variation_of(run, run.model.parameters, data)
    return VariedSpace(
        run.model.parameters, _chosen(run), getattr(run.model, "ordered", ()), variation
    )


def plain_space(run: Checked) -> tuple[ParameterSpace, Table]:
    """What can be checked without the data, and the [parameters] with every default filled in."""
    declared = run.model.parameters
    usual, own = split_choices(declared, _chosen(run), variation_of(run, declared, None))
    stand_ins = {}
    for key, value in own.items():  # if every condition has its own, no common one is needed
        name = key.rpartition(".")[2]
        if name in declared and name not in usual:
            stand_ins[name] = value if declared[name].default is None else declared[name].default
    space = ParameterSpace(declared, stand_ins | usual, [getattr(run.model, "ordered", ())])
    return space, {
        key: value for key, value in space.resolved.items() if key not in stand_ins
    } | own


def _chosen(run: Checked) -> Table:
    """Steady roots take the time between divisions from the trees, unless it is given."""
    scheme, chosen = scheme_of(run.model), dotted(run.parameters) if run.vary else run.parameters
    if not (scheme and scheme.burn_in) or "cycle" in chosen:
        return chosen
    cycle = typical_cycle(run.given_data or (run.design or Design()).lineages())
    return {"cycle": cycle, **chosen} if cycle else chosen
