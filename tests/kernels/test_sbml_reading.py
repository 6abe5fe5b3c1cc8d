"""What an SBML file is read as, and what is refused."""

import re
from pathlib import Path

import libsbml
import pytest
from sbml_files import ARRIVALS, DIMERS, PAIRING, courses, write
from support import DATA, estimates

import distlineage as dl
from distlineage.stochastic.models.reactions.algebra import value_of
from distlineage.stochastic.models.reactions.system import system_of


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


def network(path, **options):
    return system_of(dl.built_in("reactions", sbml=path, observe="X", **options)).network


def rates(found, *counts):
    return [value_of(r.propensity, counts, found.defaults) for r in found.reactions]


def in_unit(scale):
    def edit(model):
        definition = model.createUnitDefinition()
        definition.setId("amount")
        unit = definition.createUnit()
        unit.setKind(libsbml.UNIT_KIND_MOLE)
        unit.setScale(scale), unit.setExponent(1), unit.setMultiplier(1)
        model.setSubstanceUnits("amount")

    return edit


@pytest.mark.parametrize("scale", [0, -6, -9])
@pytest.mark.parametrize("start", [0, 1, "formula"])
def test_moles_become_molecules(scale, start):
    molar = 10.0**-scale
    parameters = {"k": 1e-8 * molar, "g": 0.1, "b": 1e6 / molar, "c": 1e-7 * molar}
    laws = [("", "X", "cell * k"), ("X", "", "cell * g * X"), ("2 X", "", "cell * b * X^2")]
    starts = {"X": "c"} if start == "formula" else {}
    amount = {"X": 1e-7 * molar * (start == 1)}
    found = network(
        write(amount, parameters, laws, starts=starts, volume=1e-15, edit=in_unit(scale))
    )
    per_molar = 6.02214e23 * 1e-15
    assert value_of(found.start[0], [], found.defaults) == (60 if start else 0)
    assert rates(found, 50) == pytest.approx([1e-8 * per_molar, 5, 2500e6 / per_molar], rel=1e-5)


@pytest.mark.parametrize(
    ("amount", "volume", "message"),
    [(0, 1e-6, "fastest rate"), (5, 1e-9, "initial amount"), (2.5, 1, "no whole number")],
)
def test_amounts_that_are_no_counts_are_refused_until_their_unit_is_given(amount, volume, message):
    path = write({"X": amount}, {"k": 9}, [("", "X", "cell * k")], volume=volume)
    with pytest.raises(dl.InputError, match=f"{message}.*molecules_per_unit"):
        network(path)
    found = network(path, molecules_per_unit=2 / volume)
    assert found.initial == {"X": 2 * amount} and rates(found, 0) == pytest.approx([18])


@pytest.mark.parametrize(
    ("left", "right", "law", "expected"),
    [
        ("A", "X", "k * A - g * X", [20, 9]),
        ("A", "X", "cell * k * (A - X / N)", [20, 0.06]),
        ("A", "X", "(k * A - g * X) / (1 + A + X)", [20 / 14, 9 / 14]),
        ("", "X", "k - g * X", [2, 9]),
        ("", "X", "k * (N - X)", [194]),
        ("X", "2 X", "k * X * (1 - X / N)", [5.82]),
        ("A", "X", "k * A * (1 - X / N)", [19.4]),
        ("2 A", "X", "k * A * (A - 1) / 2", [90]),
    ],
)
def test_a_net_rate_is_two_reactions_though_marked_irreversible(left, right, law, expected):
    path = write({"A": 10, "X": 3}, {"k": 2, "g": 3, "N": 100}, [(left, right, law)])
    assert rates(network(path), 10, 3) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r' constant="\w+"', ""),
        (r' (fast|reversible|boundaryCondition)="false"', ""),
        (
            "<sbml ",
            '<sbml xmlns:render="http://www.sbml.org/sbml/level3/version1/render/version1" ',
        ),
        (
            "<sbml ",
            '<sbml xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" ',
        ),
        ("<listOfCompartments>", "<notes>Not XHTML</notes><listOfCompartments>"),
    ],
)
def test_faults_that_do_not_touch_the_model_are_passed_over(old, new):
    whole = network(write(**ARRIVALS))
    text, changes = re.subn(old, new, Path("net.xml").read_text())
    Path("net.xml").write_text(text)
    assert changes and network("net.xml") == whole
    Path("net.xml").write_text(text.replace(' compartment="cell"', ""))
    with pytest.raises(dl.InputError, match="not valid SBML.*missing the 'compartment'"):
        network("net.xml")
