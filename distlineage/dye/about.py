"""The two models in plain words, and the options that a starter run file shows for each."""

import re
from typing import Any

from distlineage.dye.branching.model import DyeDilution
from distlineage.dye.cyton.model import Cyton
from distlineage.family.protocol import About, Meaning, Options

COMMON_KEYS = {
    "shared": "parameters, or the first part of their names, that all conditions have in common",
    "last_generation": '"pooled" if each well\'s last generation includes all later ones',
}
COMMON_OPTIONS: Options = {"last_generation": ("pooled", "if it includes all later ones")}
METHOD_OPTIONS: Options = {
    "measurement_noise": ("auto", "or none, additive, proportional, combined")
}
OPTIONS: dict[str, dict[str, Options]] = {
    DyeDilution.name: {
        "model": {
            "timestep": ("auto", 'or a length, a list to try, or "continuous"'),
            "initial": (
                10000,
                "undivided cells at time 0; left out, the first counts are the start",
            ),
            **COMMON_OPTIONS,
        },
        "parameters": {"die": (0, "fix it at 0 to test whether cells die")},
        "method": METHOD_OPTIONS,
    },
    Cyton.name: {
        "model": {
            "family": ("lognormal", 'or "normal": the law of the three times'),
            "initial": (10000, "cells at time 0; left out, they are told from the first counts"),
            "shared": (["cycle"], "parameters that all conditions have in common"),
            **COMMON_OPTIONS,
        },
        "parameters": {"cycle": (10, "fix the time between later divisions")},
        "method": {
            **METHOD_OPTIONS,
            "resamples": (1000, "for intervals from refits to resampled data"),
        },
    },
}
EVENTS = {
    "first": "a founder first divides",
    "destiny": "a family stops dividing",
    "death": "a family dies",
}


def about_cyton(model: Cyton) -> About:
    text = (
        "Lymphocytes wait, divide at a steady pace, stop and die, by timers that a whole family "
        "shares (Cyton2). Each starting cell, or founder, draws three independent times: that of "
        "her first division, her destiny, after which her descendants no longer divide, and that "
        f"of their death. The times are {model.family}, and count from the stimulus at time 0."
    )
    spread = ("the log of the time", "") if model.family == "lognormal" else ("the time", "time")
    parameters = {}
    for timer, event in EVENTS.items():
        parameters[f"{timer}.median"] = Meaning(f"The median time at which {event}", "time")
        parameters[f"{timer}.spread"] = Meaning(
            f"The sd of {spread[0]} at which {event}", spread[1]
        )
    parameters["cycle"] = Meaning("The time between divisions after the first", "time")
    keys = {
        "family": 'the law of the three times: "lognormal" or "normal"',
        "initial": "the cells at time 0; left out, they are told from the first counts",
    }
    return About(text, parameters, keys | COMMON_KEYS)


def about_dye_dilution(model: DyeDilution) -> About:
    text = (
        "In each time step a cell divides, dies or rests, independently of all others. The chances "
        "may differ between groups of generations and between groups of steps, each named after "
        "its first. They are per step, so compare them only between fits with the same step."
    )
    if model.continuous:
        text = (
            "Cells divide and die at random moments, independently of each other. The rates may "
            "differ between groups of generations and of times, each named after its first."
        )
    keys = {
        "timestep": 'the length of a step, a list to try, "auto", or "continuous" for rates',
        "initial": "undivided cells at time 0; left out, the counts at `start` are the first state",
        "start": "that measured time; by default each condition's first",
        "lag": 'a time before which no cell divides, a list to try, or "auto"',
        "generation_groups": 'the first generation of each group with its own chances, or "auto"',
        "step_groups": "the same for steps, which count from the start and include the lag's",
        "populations": "subpopulations in unknown fractions, each with its own groups",
    }
    return About(text, _Chances(model), keys | COMMON_KEYS)


class _Chances(dict[str, Meaning]):
    """Lists the parameters that the model names, and also knows those that a search may add."""

    def __init__(self, model: DyeDilution) -> None:
        self._continuous = model.continuous
        names = []
        for population, (generations, steps) in model.groups().items():
            periods = [""] if steps == "auto" or len(steps) == 1 else [f".step{k}" for k in steps]
            names += [
                f"{population}.{kind}.{first}{period}".lstrip(".")
                for period in periods
                for first in ((0, 1) if generations == "auto" else generations)
                for kind in ("divide", "die")
            ]
        super().__init__({name: self[name] for name in names})
        for name in list(model.populations)[:-1]:
            self[f"fraction.{name}"] = Meaning(f"The share of the first cells that are in {name}")
        if model.initial is None:
            self["start"] = Meaning("The true number of first cells, over the number counted")

    def __missing__(self, name: str) -> Meaning:
        match = re.fullmatch(r"(?:(.+)\.)?(divide|die)\.(\d+)(?:\.step(\d+))?", name)
        if not match:
            raise KeyError(name)
        population, kind, generation, step = match.groups()
        whose = f" of {population}" if population else ""
        cell = f"a cell{whose} in the group from generation {generation} on"
        when = f", from {'time' if self._continuous else 'step'} {step} on" if step else ""
        if self._continuous:
            return Meaning(f"The rate at which {cell} {kind}s{when}", "1/time")
        return Meaning(f"The chance per step that {cell} {kind}s{when}")

    def get(self, name: str, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default
