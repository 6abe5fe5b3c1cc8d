from pathlib import Path

import libsbml
import numpy as np
import pyarrow.csv
import pytest
from scipy import linalg
from support import DATA, SHARED, estimates, needs_shared, simulated

import distlineage as dl

SUITE = SHARED / "data/sbml"
DIMERS = {"species": {"P": 100, "P2": 0}, "parameters": {"k1": 0.001, "k2": 0.01}}
PAIRING = [("2 P", "P2", "k1 * P * (P - 1) / 2"), ("P2", "2 P", "k2 * P2")]
ARRIVALS = {
    "species": {"X": 0},
    "parameters": {"k": 1, "g": 0.1},
    "reactions": [("", "X", "k"), ("X", "", "g * X")],
}


def write(species, parameters, reactions, rules=(), starts=(), events=(), volume=None, edit=None):
    """With a `volume`, species are concentrations in it. A reaction's fourth item says it is
    reversible.
    """
    document = libsbml.SBMLDocument(3, 1)
    model, formula = document.createModel(), libsbml.parseL3Formula

    def made(element, **settings):
        for name, value in settings.items():
            getattr(element, f"set{name}")(value)
        return element

    made(model.createCompartment(), Id="cell", Size=volume or 1, Constant=True)
    for name, amount in species.items():
        own = made(
            model.createSpecies(),
            Id=name,
            Compartment="cell",
            HasOnlySubstanceUnits=not volume,
            BoundaryCondition=False,
            Constant=False,
        )
        (own.setInitialConcentration if volume else own.setInitialAmount)(amount)
    for name, value in parameters.items():
        made(model.createParameter(), Id=name, Value=value, Constant=False)
    for number, (left, right, law, *both) in enumerate(reactions):
        reaction = made(model.createReaction(), Id=f"r{number}", Reversible=bool(both), Fast=False)
        for side, create in ((left, reaction.createReactant), (right, reaction.createProduct)):
            if side:
                count, _, name = side.rpartition(" ")
                made(create(), Species=name, Stoichiometry=float(count or 1), Constant=True)
        reaction.createKineticLaw().setMath(formula(law))
    for name, law in dict(rules).items():
        made(model.createAssignmentRule(), Variable=name, Math=formula(law))
    for name, law in dict(starts).items():
        made(model.createInitialAssignment(), Symbol=name, Math=formula(law))
    for trigger, assignments in dict(events).items():
        event = made(model.createEvent(), UseValuesFromTriggerTime=True)
        made(event.createTrigger(), Math=formula(trigger), InitialValue=False, Persistent=True)
        for name, law in assignments.items():
            made(event.createEventAssignment(), Variable=name, Math=formula(law))
    if edit:
        edit(model)
    Path("net.xml").write_text(libsbml.writeSBMLToString(document))
    return "net.xml"


def courses(path, names, trees=2000, seed=0, **parameters):
    """Counts at times 1 to 50, as (run, time, species)."""
    model = dl.built_in("reactions", sbml=path, observe=list(names), noise="0", max_events=10**7)
    design = {"trees": trees, "generations": 1, "interval": 1, "lifetime": 50}
    return simulated(model, parameters, seed, **design).value.reshape(trees, 50, -1)


def has_moments(found, mean, sd):
    """The suite's own test of means, and its test of variances with their measured error."""
    root, squares = np.sqrt(len(found)), np.square(found - mean)
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = [
            (found.mean(axis=0) - mean) / sd,
            (squares.mean(axis=0) - sd**2) / squares.std(axis=0),
        ]
    fixed = np.broadcast_to(sd == 0, found.shape[1:])
    return (squares[:, fixed] < 1e-9).all() and np.nanmax(
        np.abs(np.array(scores)[:, ~fixed]), initial=0
    ) * root < 4.5


def suite_case(number, seed=0):
    table = pyarrow.csv.read_csv(SUITE / f"{number:05}.csv")
    names = [name.removesuffix("-mean") for name in table.column_names if name.endswith("-mean")]
    mean, sd = (
        np.array([table[f"{name}-{kind}"] for name in names], float).T[1:]
        for kind in ("mean", "sd")
    )
    trees = 300 if mean.max() > 3000 else 3000
    return courses(SUITE / f"{number:05}.xml", names, trees, seed), mean, sd


@needs_shared
@pytest.mark.parametrize("number", [19, 28, 32])
def test_the_suites_models_with_rules_and_events(number):
    found, mean, sd = suite_case(number)
    assert has_moments(found, mean, sd) and not has_moments(found, mean, 1.2 * sd)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(set(range(1, 40)) - {19, 28, 29, 32, 33}))
def test_the_rest_of_the_suite(number):
    """Of some 7,000 scores one may be out by chance, but not in two samples."""
    assert any(has_moments(*suite_case(number, seed)) for seed in range(2))


def test_an_event_between_readings_resets_a_count():
    time = np.arange(1, 51.0)[:, None]
    left = np.exp(-0.1 * np.where(time < 22.5, time, time - 22.5))
    kept = 20 * left * (time > 22.5)
    found = courses(write(**ARRIVALS, events={"time >= 22.5": {"X": "20"}}), "X")
    assert has_moments(found, kept + 10 * (1 - left), np.sqrt(kept * (1 - left) + 10 * (1 - left)))


def test_an_event_on_a_count_fires_each_time_that_it_is_reached():
    found = courses(
        write(**DIMERS, reactions=PAIRING, events={"P2 > 30": {"P": "100", "P2": "0"}}), ["P", "P2"]
    )
    pairs, generator = np.arange(31), np.zeros((31, 31))
    generator[pairs, (pairs + 1) % 31] = 0.001 * (100 - 2 * pairs) * (99 - 2 * pairs) / 2
    generator[pairs[1:], pairs[:-1]] = 0.01 * pairs[1:]
    laws = np.array(
        [linalg.expm((generator - np.diag(generator.sum(axis=1))) * t)[0] for t in range(1, 51)]
    )
    mean = laws @ pairs
    assert has_moments(found[..., 1], mean, np.sqrt(laws @ pairs**2 - mean**2))


def test_an_event_may_set_a_parameter_and_a_strict_trigger_waits():
    path = write(**ARRIVALS, events={"time > 20 && !(X < 0)": {"k": "0", "X": "3"}})
    found = courses(path, "X")[..., 0]
    assert found[:, 19].mean() == pytest.approx(10 * (1 - np.exp(-2)), abs=0.3)
    assert found[:, 29].mean() == pytest.approx(3 * np.exp(-1), abs=0.08)


def test_rules_and_initial_assignments_follow_the_parameters():
    path = write(
        {"X": 0, "twice": 0},
        {"k": 1, "g": 0, "life": 10, "level": 0},
        [("", "X", "cell * piecewise(k, X < 1e6, 0)"), ("X", "", "cell * g * X")],
        rules={"g": "1 / life", "twice": "2 * X"},
        starts={"X": "level", "level": "k * life"},
        volume=2,
    )
    found = courses(path, ["X", "twice"], k=3)
    left = np.exp(-0.1 * np.arange(1, 51.0))
    assert (found[..., 1] == 2 * found[..., 0]).all()
    assert has_moments(found[..., 0], 60, np.sqrt(60 * (1 - left**2)))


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
