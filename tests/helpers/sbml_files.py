"""Small SBML files, and the courses that they simulate."""

from pathlib import Path

import libsbml
from support import simulated

import distlineage as dl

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
        entry = made(
            model.createSpecies(),
            Id=name,
            Compartment="cell",
            HasOnlySubstanceUnits=not volume,
            BoundaryCondition=False,
            Constant=False,
        )
        (entry.setInitialConcentration if volume else entry.setInitialAmount)(amount)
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
