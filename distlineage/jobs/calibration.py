"""`calibrate`: does a fit of simulated data put the truth where it should?

For a sampler this is simulation-based calibration (Talts et al. 2018): draw parameters from the
prior, simulate, fit, and rank the truth among the draws. The other methods have no prior, so
they are checked at the estimates from the run's own data, by the truth's place in each fit's
normal approximation. Either way the ranks should be uniform.
"""

import json
import logging
import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import stats

from distlineage.data.writing import write_table
from distlineage.dye.settings import NOISE_NAMES
from distlineage.errors import InputError, listed
from distlineage.files import write_text
from distlineage.jobs.fitting import Manner, start
from distlineage.jobs.fixed import simulate
from distlineage.jobs.progress import Progress
from distlineage.jobs.run import Run, model_of
from distlineage.models.dilution import DyeDilution
from distlineage.models.protocol import Model
from distlineage.models.space import ParameterSpace
from distlineage.results.result import Result, Status, plain
from distlineage.runners.base import Call, Runner, serial_algebra
from distlineage.runners.threads import Threads
from distlineage.settings import check_integer

log = logging.getLogger(__name__)

FORMAT = 1
RANKED_DRAWS = 127  # spread over the chains, so that they are nearly independent
FALSE_ALARMS = 0.01
QUIETLY = Manner(progress=False, tags=None, checks=False)


@dataclass(frozen=True)
class Calibration:
    """`ranks` has a row per replicate, and `p_values` tests each parameter's for uniformity."""

    passed: bool
    p_values: dict[str, float]
    ranks: pa.Table
    not_converged: int
    failed: list[str]

    def __repr__(self) -> str:
        lines = [f"{name:<24} p = {p:.3g}" for name, p in self.p_values.items()]
        lines.append(f"{len(self.ranks)} fits, of which {self.not_converged} had not converged.")
        if self.failed:
            lines.append(
                f"{len(self.failed)} more failed, which can bias the ranks: {self.failed[0]}"
            )
        verdict = (
            "passed: the ranks are uniform."
            if self.passed
            else "failed: do not trust this run's intervals."
        )
        return "\n".join([*lines, f"Calibration {verdict}"])


def calibrate(
    run: Run,
    replicates: int = 100,
    out: str | os.PathLike[str] | None = None,
    *,
    runner: Runner | None = None,
    progress: bool = True,
) -> Calibration:
    """Simulate and fit `replicates` data sets, drawn as by `simulate`, one per worker at a time."""
    check_integer("replicates", replicates, 10)
    if out is not None and (Path(out) / "calibration.json").exists():
        raise InputError(f"{out} holds a finished calibration. Choose another directory.")
    runner, bar, found = runner or Threads(), Progress(progress), []
    fitted = None if isinstance(model_of(run), Model) else start(run, None, runner, QUIETLY)
    estimates = (
        {name: own["estimate"] for name, own in fitted.parameters.items()} if fitted else None
    )
    if fitted and isinstance(model := model_of(run), DyeDilution):
        chosen = fitted.summary["diagnostics"]
        run = replace(run, model=replace(model, timestep=chosen["timestep"], lag=chosen["lag"]))
        estimates = {
            **(estimates or {}),
            **{name: chosen[name] for name in NOISE_NAMES if name in chosen},
        }
    with serial_algebra(), runner.host([partial(_Replicates, run, estimates)]) as pool:
        lanes = pool.lanes(0)
        for first in range(0, replicates, 3 * lanes):
            bar.show(Status("calibrate", first, first, replicates))
            numbers = range(first, min(first + 3 * lanes, replicates))
            found += pool.run([Call(0, number % lanes, "rank", (number,)) for number in numbers])
        bar.close(completed=True)
    calibration = _judge(found)
    if out is not None:
        _write(calibration, Path(out))
    return calibration


class _Replicates:
    def __init__(self, run: Run, estimates: dict[str, float] | None) -> None:
        self._run, self._estimates = run, estimates

    def rank(self, number: int) -> dict[str, Any] | str:
        """The rank of each parameter's truth, or what went wrong."""
        rng = np.random.default_rng([self._run.seed, number])
        truth, parameters = self._truth(rng)
        try:
            data = simulate(
                replace(self._run, parameters=parameters, seed=int(rng.integers(2**62)))
            )
            result = start(
                replace(self._run, data=data, seed=int(rng.integers(2**62))),
                None,
                Threads(1),
                QUIETLY,
            )
        except InputError as error:
            return str(error)
        ranks = {
            name: _rank(result, name, truth[name], rng)
            for name in result.parameters
            if name in truth
        }
        return {"converged": result.converged, **ranks}

    def _truth(self, rng: np.random.Generator) -> tuple[dict[str, float], dict[str, Any]]:
        if self._estimates is not None:
            given = {
                name: value
                for name, value in self._estimates.items()
                if not name.startswith("sigma.")
            }
            return self._estimates, {**self._run.parameters, **given}
        declared = model_of(self._run).parameters
        space = ParameterSpace(declared, self._run.parameters)
        theta = space.theta(rng.standard_normal(space.dimension)) if space.free else space.typical
        truth = dict(zip(space.names, theta.tolist(), strict=True))
        return truth, {
            name: [truth[f"{name}.{part}"] for part in parameter.parts] or truth[name]
            for name, parameter in declared.items()
        }


def _rank(result: Result, name: str, truth: float, rng: np.random.Generator) -> float:
    if not result.draws:
        found = result.parameters[name]
        return float(stats.norm.cdf(truth, found["estimate"], found["sd"] or np.inf))
    draws = result.draws[name].ravel()
    thinned = draws[:: -(-len(draws) // RANKED_DRAWS)]
    return float(((thinned < truth).sum() + rng.random()) / (len(thinned) + 1))


def _bins(replicates: int) -> int:
    return int(np.clip(replicates // 10, 3, 20))


def _judge(found: list[dict[str, Any] | str]) -> Calibration:
    rows, failed = (
        [row for row in found if isinstance(row, dict)],
        [row for row in found if isinstance(row, str)],
    )
    if len(rows) < len(found) / 2:
        raise InputError(
            f"Most replicates failed, with {listed(dict.fromkeys(failed), 1)}: {failed[0]}"
        )
    table, p_values = pa.Table.from_pylist(rows), {}
    for name in table.column_names[1:]:
        ranks = table[name].drop_null().to_numpy()
        counts = np.histogram(ranks, np.linspace(0, 1, _bins(len(rows)) + 1))[0]
        # The first sees bias, the second a wrong spread, and the third any other shape.
        tests = (
            stats.kstest(ranks, "uniform"),
            stats.kstest(np.abs(2 * ranks - 1), "uniform"),
            stats.chisquare(counts),
        )
        p_values[name] = min(1.0, len(tests) * min(float(test.pvalue) for test in tests))
    passed = min(p_values.values()) * len(p_values) > FALSE_ALARMS
    return Calibration(passed, p_values, table, sum(not row["converged"] for row in rows), failed)


def _write(calibration: Calibration, directory: Path) -> None:
    from distlineage.results.plots.studies import rank_figure
    from distlineage.results.plots.style import save_figure

    ranks = {name: calibration.ranks[name].drop_null().to_numpy() for name in calibration.p_values}
    save_figure(
        rank_figure(ranks, calibration.p_values, _bins(len(calibration.ranks))),
        directory / "ranks.png",
    )
    write_table(calibration.ranks, directory / "ranks.csv")
    summary = {"format": FORMAT, **vars(calibration), "ranks": len(calibration.ranks)}
    write_text(directory / "calibration.json", json.dumps(plain(summary), indent=2) + "\n")
