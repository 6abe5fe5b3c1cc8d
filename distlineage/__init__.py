"""Infer the parameters of stochastic single-cell models from lineage trees.

Everything public is named here. Names load on first use, so that commands start at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distlineage.data.counts import Counts, read_counts
    from distlineage.data.lineages import Lineages
    from distlineage.data.reading import read_lineages
    from distlineage.data.shapes import Design
    from distlineage.data.writing import write_data
    from distlineage.dye.settings import QuasiLikelihood
    from distlineage.errors import InputError
    from distlineage.generations.splitting import peaks
    from distlineage.jobs.calibration import calibrate
    from distlineage.jobs.fitting import fit, resume
    from distlineage.jobs.fixed import loglik, simulate
    from distlineage.jobs.run import Run
    from distlineage.jobs.runfile import read_run
    from distlineage.jobs.sweeping import sweep
    from distlineage.likelihood.settings import Likelihood
    from distlineage.models.catalogue import built_in
    from distlineage.models.kinetics import Kinetics
    from distlineage.models.protocol import Guide, Model, Parameter
    from distlineage.pmmh.settings import PMMH
    from distlineage.results.comparison import compare
    from distlineage.results.result import Result, load
    from distlineage.runners.actors import Ray
    from distlineage.runners.threads import Threads
    from distlineage.saem.settings import SAEM

_HOMES = {
    "data.lineages": ["Lineages"],
    "data.reading": ["read_lineages"],
    "data.shapes": ["Design"],
    "data.writing": ["write_data"],
    "errors": ["InputError"],
    "jobs.fitting": ["fit", "resume"],
    "jobs.fixed": ["loglik", "simulate"],
    "jobs.run": ["Run"],
    "jobs.runfile": ["read_run"],
    "likelihood.settings": ["Likelihood"],
    "models.protocol": ["Guide", "Model", "Parameter"],
    "pmmh.settings": ["PMMH"],
    "results.result": ["Result", "load"],
    "models.catalogue": ["built_in"],
    "models.kinetics": ["Kinetics"],
    "saem.settings": ["SAEM"],
    "jobs.sweeping": ["sweep"],
    "jobs.calibration": ["calibrate"],
    "results.comparison": ["compare"],
    "data.counts": ["Counts", "read_counts"],
    "dye.settings": ["QuasiLikelihood"],
    "generations.splitting": ["peaks"],
    "runners.actors": ["Ray"],
    "runners.threads": ["Threads"],
}

__all__ = [
    "PMMH",
    "SAEM",
    "Counts",
    "Design",
    "Guide",
    "InputError",
    "Kinetics",
    "Likelihood",
    "Lineages",
    "Model",
    "Parameter",
    "QuasiLikelihood",
    "Ray",
    "Result",
    "Run",
    "Threads",
    "built_in",
    "calibrate",
    "compare",
    "fit",
    "load",
    "loglik",
    "peaks",
    "read_counts",
    "read_lineages",
    "read_run",
    "resume",
    "simulate",
    "sweep",
    "write_data",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
