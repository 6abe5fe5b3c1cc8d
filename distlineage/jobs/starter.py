"""A commented run file to start from, for a given model and data."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from distlineage.data.lineages import Lineages
from distlineage.errors import InputError, listed
from distlineage.jobs.run import METHOD_FOR
from distlineage.jobs.runfile import TABLES, build_run, read_data_table, read_model_table
from distlineage.models.dilution import DyeDilution
from distlineage.models.kinetics import Kinetics
from distlineage.models.protocol import Model, Parameter
from distlineage.settings import check_keys, overridden

BIRTH_AND_DEATH = {"reactions": ["-> P : k", "P -> : gamma"], "initial": {"P": 20}, "observe": "P"}
# The paper estimates these. The reporters' other parameters trade off against them.
USUALLY_ESTIMATED = {
    "branching-reporter": ("from_off", "from_on"),
    "switching-reporter": ("q1", "q2", "alpha_on", "delta", "sigma_ext", "sigma2"),
}
# Per table, optional keys with a value to show and what each does.
READING = {
    "frame_interval": (5, "the time between frames, if the file counts frames"),
    "background": (0, "a number or a column to subtract"),
}
LIKELIHOOD = {
    "method": ("auto", "or exact, pairwise, unbiased, independent-cells"),
    "particles": ("auto", "or a count"),
}
MODEL_OPTIONS: dict[type, dict[str, tuple[Any, str]]] = {
    Model: {},
    Kinetics: {"root_state": ("estimate", "if roots do not start from the model's initial state")},
    DyeDilution: {
        "timestep": ("auto", 'or a length, a list to try, or "continuous"'),
        "initial": (10000, "undivided cells at time 0; left out, the first counts are the start"),
        "lag": (0, "a time before which no cell divides"),
        "generation_groups": ([0, 1], "the first generation of each group with its own rates"),
    },
}
METHOD_OPTIONS: dict[type, dict[str, tuple[Any, str]]] = {
    Model: {
        "chains": (4, "run side by side, and compared"),
        "temperatures": ("auto", "1 turns tempering off"),
        "draws": (2000, "per chain; left out, it runs until converged"),
    },
    Kinetics: {
        "covariance": ("diagonal", 'or "full"'),
        "noise": ("additive", 'or "proportional", "combined"'),
    },
    DyeDilution: {"measurement_noise": ("auto", "or none, additive, proportional, combined")},
}


def starter(model_name: str, paths: Sequence[str], given: Mapping[str, Any], out: Path) -> str:
    """The text of a run file at `out`. Paths are taken as from here, and written as from there."""
    files = paths[0] if len(paths) == 1 else list(paths)
    tables = overridden({"model": {"name": model_name}, "data": {"path": files}}, given)
    check_keys(tables, TABLES, "The run file")
    if model_name == "reactions" and not {"reactions", "sbml"} & set(tables["model"]):
        tables["model"] = {**tables["model"], **BIRTH_AND_DEATH}
    model = read_model_table(tables["model"], Path())[0]
    data = read_data_table(tables["data"], Path(), model, None)[0]
    kind, counted = type(model), ", ".join(f"{n:,} {what}" for what, n in data.counts().items())
    reading = {} if kind is DyeDilution else _reading_options(data, model)
    if kind is Model:
        tables["parameters"] = {**_priors(model, data), **tables.get("parameters", {})}
    own = {name: _moved(tables.get(name, {}), out.parent) for name in ("data", "model")}
    method = {"name": METHOD_FOR[kind].name, **tables.get("method", {})}
    lines = [
        "# Fit it with: distlineage fit THIS_FILE --out results",
        "# Lines that start with # show further options.",
        _entry("seed", tables.get("seed", 1)),
        *_table("data", own["data"], reading, f"{counted}; paths are relative to this file"),
        *_table("model", own["model"], MODEL_OPTIONS[kind]),
        *_table("parameters", tables.get("parameters", {}), *_about_parameters(model)),
        *(_table("likelihood", tables.get("likelihood", {}), LIKELIHOOD) if kind is Model else ()),
        *_table("method", method, METHOD_OPTIONS[kind]),
        *(_table("simulate", tables["simulate"], {}) if "simulate" in tables else ()),
    ]
    text = "\n".join(lines) + "\n"
    # Checks what --set added. The data are known to be sound, and `out`'s folder may not exist yet.
    build_run({**tomllib.loads(text), "data": {}, "model": _moved(tables["model"], None)}, out)
    return text


def _reading_options(data: Lineages, model: Model | Kinetics) -> dict[str, tuple[Any, str]]:
    wanted = getattr(model, "channels", 1)
    if len(data.channels) != wanted:
        raise InputError(
            f"Model {model.name!r} reads {wanted} value column(s), but the data have "
            f"{listed(data.channels) or 'none'}. Choose with --column value=HEADER."
        )
    needed = {"input": ("input.csv", "needed: a table of time and value")} if model.inputs else {}
    return {**needed, **READING}


def _moved(table: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """With its paths relative to `folder`, or absolute."""

    def moved(path: Any) -> Any:
        if isinstance(path, list):
            return [moved(item) for item in path]
        whole = Path(path).expanduser().absolute()
        keep = folder is None or Path(path).is_absolute()
        return whole.as_posix() if keep else Path(os.path.relpath(whole, folder)).as_posix()

    def is_path(key: str) -> bool:
        return key in ("path", "input", "measurements", "sbml") or ".py:" in str(table[key])

    return {key: moved(value) if is_path(key) else value for key, value in table.items()}


def _priors(model: Model, data: Lineages) -> dict[str, Any]:
    estimated, scales = USUALLY_ESTIMATED.get(model.name, model.parameters), _scales(data)
    return {
        name: _prior(parameter, scales.get(name)) if name in estimated else parameter.default
        for name, parameter in model.parameters.items()
    }


def _scales(data: Lineages) -> dict[str, float]:
    """Rough sizes for parameters that have no default, by their usual names."""
    values, within = data.value[:, 0], np.diff(data.reading_cell) == 0
    steps = np.abs(np.diff(values))[within]
    spread, steps = float(np.nanstd(values)) or 1.0, steps[steps > 0]
    noise = float(np.median(steps)) if len(steps) else spread / 2
    span = float(np.ptp(data.time)) or 1.0
    sizes = {"mean": float(np.nanmean(values)), "sd": spread, "rate": 3 / span}
    return {**sizes, "split": noise, "noise": noise}


def _prior(parameter: Parameter, scale: float | None) -> str:
    if parameter.parts:
        return f"dirichlet({', '.join('1' * len(parameter.parts))})"
    if parameter.support == "probability":
        return "beta(1, 1)"
    known = parameter.default if isinstance(parameter.default, int | float) else None
    centre = scale or 1.0 if known is None else known
    if parameter.support == "real":
        return f"normal({centre:.3g}, {2 * abs(centre) or 1:.3g})"
    return f"lognormal({abs(centre) or 1:.3g}, {1 if known else 2})"


def _about_parameters(model: Any) -> tuple[dict[str, tuple[Any, str]], str]:
    if isinstance(model, Model):
        return {}, "a number fixes one, a prior has it estimated; check that these suit your cells"
    if isinstance(model, Kinetics):
        constants = {name: (value, "a constant") for name, value in model.constants.items()}
        fixable = {"inheritance": (0, "fix it at 0 to test whether there is any"), **constants}
    else:
        fixable = {"die": (0, "fix it at 0 to test whether cells die")}
    return fixable, "all are estimated, except those fixed here"


def _table(
    name: str, values: Mapping[str, Any], options: Mapping[str, tuple[Any, str]], about: str = ""
) -> Iterator[str]:
    yield f"\n[{name}]" + f"  # {about}" * bool(about)
    yield from (_entry(key, value) for key, value in values.items())
    for key, (value, meaning) in options.items():
        if key not in values:
            yield f"# {_entry(key, value):<32} # {meaning}"


def _entry(key: str, value: Any) -> str:
    def scalar(item: Any) -> str:
        return tomli_w.dumps({"x": item}).removeprefix("x = ").strip()

    def inline(item: Any) -> str:
        if isinstance(item, Mapping):
            return f"{{ {', '.join(_entry(*pair) for pair in item.items())} }}"
        if isinstance(item, list | tuple):
            return f"[{', '.join(map(inline, item))}]"
        return scalar(item)

    return f"{key if key.isascii() and key.isidentifier() else scalar(key)} = {inline(value)}"
