"""What an SBML file is read as, and what is refused."""

from pathlib import Path

import libsbml
import pytest
from sbml_files import ARRIVALS, DIMERS, PAIRING, courses, write
from support import DATA, estimates

import distlineage as dl


@pytest.mark.parametrize(
    "law", ["k1 * P * (P - 1) / 2 - k2 * P2", "cell * (-k2 * P2 + k1 * P * (P - 1) / 2)"]
)
def test_a_reversible_reaction_is_its_two_directions(law):
    apart = courses(write(**DIMERS, reactions=PAIRING), ["P"], 50)
    assert (
        courses(write(**DIMERS, reactions=[("2 P", "P2", law, True)]), ["P"], 50) == apart
    ).all()


def test_sbml_in_concentrations_gives_the_exact_likelihood():
    reactions = [("", "P", "k", True), ("P", "", "cell * gamma * P")]
    path = write({"P": 10}, {"k": 1, "gamma": 0.02}, reactions, volume=2)
    model, data = (
        dl.built_in("reactions", sbml=path, observe="P"),
        dl.read_lineages(DATA / "molecules.csv"),
    )
    assert estimates(data, model, {"noise": 2}, "exact")[0] == pytest.approx(-271.5499, abs=1e-3)


def add_rate_rule(model):
    rule = model.createRateRule()
    rule.setVariable("k")
    rule.setMath(libsbml.parseL3Formula("1"))


def add_delay(model):
    model.getEvent(0).createDelay().setMath(libsbml.parseL3Formula("1"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edit": add_rate_rule}, "a rate rule"),
        ({"events": {"time > 1": {"X": "0"}}, "edit": add_delay}, "an event with a delay"),
        ({"events": {"sin(time) > 0": {"X": "0"}}}, "does more with time"),
        ({"events": {"time > 1": {"cell": "2"}}}, "compartment or stoichiometry 'cell'"),
        ({"rules": {"k": "time"}}, "the time in the kinetic law of 'r0'"),
        ({"rules": {"k": "g", "g": "k"}}, "round in a circle"),
        ({"reactions": [("X", "", "(k - X) * (g - X)", True)]}, "reversible reaction .'r0'"),
        ({"reactions": [("X", "", "delay(X, 1)")]}, "delay with 2"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(changes, message):
    with pytest.raises(dl.InputError, match=message):
        dl.built_in("reactions", sbml=write(**{**ARRIVALS, **changes}), observe="X")


@pytest.mark.parametrize(
    ("text", "message"),
    [('<!DOCTYPE x [<!ENTITY a "b">]><sbml/>', "DOCTYPE"), ("<sbml", "not valid SBML")],
)
def test_what_is_not_sbml_is_refused(text, message):
    Path("net.xml").write_text(text)
    with pytest.raises(dl.InputError, match=message):
        dl.built_in("reactions", sbml="net.xml", observe="P")
