"""Stochastic models in plain words, for the report and for `distlineage models`."""

from distlineage.errors import listed
from distlineage.family.protocol import About, Meaning
from distlineage.stochastic.models.protocol import Model, has_rates
from distlineage.stochastic.models.reactions.laws import leaves
from distlineage.stochastic.models.reactions.system import NetworkModel

ROOTS = {"roots": '"unscored", as a root\'s age is usually unknown, or "newborn"'}
KEYS = {
    "wandering-level": {
        "scale": '"log" or "linear"',
        "outliers": "true for heavy-tailed noise, if some readings are tracking errors",
    },
    "cell-fates": {
        "types": "how many, from 1 to 8",
        "phases": "true if the two value columns are the times seen in G1 and in S-G2",
        **ROOTS,
    },
    "cycle-memory": {
        "factors": "how many, up to 4",
        "rhythm": "true to add one that swings",
        **ROOTS,
    },
    "growing-cell": {
        "reporter": '"none", or how a second value column is read: "concentration" or "total"',
        **ROOTS,
    },
    "reactions": {
        "reactions": 'a list, such as ["-> P : k", "P -> : gamma"]',
        "sbml": "a file, in place of `reactions`",
        "initial": "a root's counts",
        "observe": "the formula that is read",
    },
}


def about(model: Model) -> About:
    meanings = {name: Meaning(own.description, own.unit) for name, own in model.parameters.items()}
    text = model.description
    if isinstance(model, NetworkModel) and model.scheme:
        meanings |= _of_network(model)
    elif not text:
        lives = ", which also sets when she divides or dies" * has_rates(model)
        text = (
            f"Each cell has the hidden state {listed(model.states)}, which passes to her "
            f"daughters{lives}. Give the model a `description` to say more here."
        )
    return About(text, meanings, KEYS.get(model.name, {}))


def _of_network(model: NetworkModel) -> dict[str, Meaning]:
    assert model.scheme is not None
    found = {"cycle": Meaning("The time between divisions before a root", "time")}
    for law in model.scheme.noises:
        found |= {
            leaf[1]: Meaning("Sets the error of a reading") for leaf in leaves(law, "parameter")
        }
    for law in model.scheme.signals:
        found |= {
            leaf[1]: Meaning("Turns molecules into a reading") for leaf in leaves(law, "parameter")
        }
    for reaction in model.scheme.network.reactions[::-1]:
        left, right = (
            " + ".join(f"{count} {name}".removeprefix("1 ") for name, count in side.items())
            or "nothing"
            for side in (reaction.reactants, reaction.products)
        )
        meaning = Meaning(f"In the rate of {left} \N{RIGHTWARDS ARROW} {right}")
        found |= {leaf[1]: meaning for leaf in leaves(reaction.propensity, "parameter")}
    return {name: own for name, own in found.items() if name in model.parameters}
