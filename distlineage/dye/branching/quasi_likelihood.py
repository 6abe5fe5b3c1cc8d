"""Quasi-likelihood as a method that `fit` can drive: its steps, and the result it ends with.

Each candidate time step and lag is fitted in turn, and the one with the best score is kept. A step
that is too long cannot reach the last generations seen. Unless additive noise can account for
those cells, they are pooled into the last generation that it can reach. That flatters its score,
so a step that pools more than 2% of a well wins only if all do.

Standard errors come from the inverse of the information, for the chosen step and lag. The 95%
intervals are normal, cut off at the valid range. Noise that is estimated from a few wells is
itself uncertain, so Student's t is then used instead.

The counts are themselves estimates, from a peak fit and a well's total. With `resamples`, the
paper's Monte Carlo measures that error: draw new histograms and refit their peaks, put noise on
the totals, and fit the probabilities again. The spread of those fits is taken as a further,
independent error, so the variances add.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
from scipy import special

from distlineage.door.fitting import Findings, Status
from distlineage.door.wing import Checked
from distlineage.dye.branching import multistart, verdict
from distlineage.dye.branching.layout import Layout, noise_kind
from distlineage.dye.branching.moments import moments
from distlineage.dye.branching.multistart import Fit
from distlineage.dye.branching.scoring import Observations
from distlineage.dye.branching.settings import NOISE_NAMES, NOISE_TERMS, QuasiLikelihood
from distlineage.dye.branching.timesteps import NEGLIGIBLE, candidates
from distlineage.dye.flow.resampling import Resampler
from distlineage.errors import InputError
from distlineage.runners.base import Call, Pool, Runner

RESAMPLES_PER_STEP = 20


@dataclass
class State:
    fits: list[Fit] = field(default_factory=list)  # one per layout
    resampled: list[np.ndarray] = field(default_factory=list)


@contextmanager
def open_quasi_likelihood(run: Checked, runner: Runner) -> Iterator["Scoring"]:
    counts, model, settings, seed = run.data, run.model, run.method, run.seed
    noise = noise_kind(counts, settings.measurement_noise)
    layouts = [
        Layout(counts, model, run.parameters, noise, *pair) for pair in candidates(counts, model)
    ]
    if settings.resamples and not (counts.peak_fit or settings.total_noise):
        raise InputError(
            "`method.resamples` needs the peak fit that `distlineage peaks` writes beside its "
            "counts, or else `method.total_noise`. Supply one of them."
        )
    multistart.covariance(
        layouts[0],
        layouts[0].observations,
        Fit(layouts[0].parameters.typical, np.zeros(4), 0, 0, False, 0),
    )
    with runner.host([partial(_Worker, layouts, settings, seed)], RESAMPLES_PER_STEP) as pool:
        nothing = np.zeros((0, len(layouts[0].parameters.names)))
        multistart.score(
            layouts[0], layouts[0].observations, nothing
        )  # compiles, so that timings leave it out
        yield Scoring(layouts, settings, seed, pool)


class _Worker:
    def __init__(self, layouts: list[Layout], settings: QuasiLikelihood, seed: int) -> None:
        # Arrays that came through Ray are read-only, which numba would compile for anew.
        self._layouts, self._settings, self._seed = copy.deepcopy(layouts), settings, seed
        counts = layouts[0].counts
        self._resampler = Resampler(counts) if counts.peak_fit and settings.resamples else None

    def score(
        self, layout: int, seen: Observations, betas: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return multistart.score(self._layouts[layout], seen, betas)

    def resample(self, number: int, fit: Fit, draw: int) -> np.ndarray:
        """The paper's Monte Carlo: new histograms and peak fits, noise on totals, a new fit."""
        layout, rng = self._layouts[number], np.random.default_rng([self._seed, 1, draw])
        counts = layout.counts
        count = self._resampler.draw(rng) if self._resampler else counts.count
        factors = (1 + self._settings.total_noise * rng.standard_normal(counts.well[-1] + 1)).clip(
            0.05
        )
        again = layout.with_counts(count * factors[counts.well])
        return multistart.score(
            again, multistart.with_noise(again.observations, fit.noise), fit.beta[None]
        )[0][0]


class Scoring:
    state_type = State
    seconds_spent = 0.0
    start = State

    def __init__(
        self, layouts: list[Layout], settings: QuasiLikelihood, seed: int, pool: Pool
    ) -> None:
        self._layouts, self._settings, self._seed, self._pool = layouts, settings, seed, pool

    def extend(self, state: State) -> None:
        """More `resamples` need no change to the state."""

    def status(self, state: State) -> Status:
        fitted, resampled, wanted = len(state.fits), len(state.resampled), self._settings.resamples
        if fitted < len(self._layouts):
            return Status("fit", fitted, fitted, len(self._layouts))
        return Status("resample", fitted + resampled, resampled, wanted, resampled >= wanted)

    def metrics(self, state: State) -> dict[str, float]:
        layout = self._layouts[len(state.fits) - 1]
        tried = {
            "timestep": layout.timestep,
            "lag": layout.lag,
            "log_likelihood": state.fits[-1].loglik,
        }
        return {} if state.resampled else {f"search.{name}": value for name, value in tried.items()}

    def step(self, state: State) -> None:
        lanes, number = self._pool.lanes(0), len(state.fits)
        if number < len(self._layouts):
            layout, rng = self._layouts[number], np.random.default_rng([self._seed, 0, number])
            starts = self._settings.starts * len(layout.model.groups())
            state.fits.append(
                multistart.solve(
                    layout, layout.observations, starts, rng, partial(self._score, number)
                )
            )
            return
        best, done = self._best(state), len(state.resampled)
        draws = range(done, min(done + RESAMPLES_PER_STEP, self._settings.resamples))
        state.resampled += self._pool.run(
            [Call(0, d % lanes, "resample", (best, state.fits[best], d)) for d in draws]
        )

    def _score(
        self, number: int, seen: Observations, betas: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        parts = np.array_split(betas, min(self._pool.lanes(0), len(betas)))
        replies = self._pool.run(
            [Call(0, lane, "score", (number, seen, own)) for lane, own in enumerate(parts)]
        )
        return np.vstack([reply[0] for reply in replies]), np.vstack(
            [reply[1] for reply in replies]
        )

    def _best(self, state: State) -> int:
        """Pooling flatters a step that is too long, so such a step wins only if all are."""
        excess = [
            max(layout.unreachable_share() - NEGLIGIBLE, 0) * layout.pools
            for layout in self._layouts
        ]
        return min(
            range(len(excess)),
            key=lambda i: (excess[i], -np.nan_to_num(state.fits[i].loglik, nan=-np.inf)),
        )

    def finish(self, state: State) -> Findings:
        layout, fit = self._layouts[self._best(state)], state.fits[self._best(state)]
        if not math.isfinite(fit.loglik):
            raise InputError(
                "No probabilities give these counts a finite score. Check `model.initial` and the "
                "times."
            )
        seen, own = layout.observations, layout.parameters
        sd = np.sqrt(np.diag(multistart.covariance(layout, seen, fit)))
        noise_terms = [name for name in NOISE_TERMS[layout.noise] if name not in own.fixed_noise]
        # Noise that is estimated from a few wells is itself uncertain.
        reach = (
            special.stdtrit(max(len(seen.point) - 1, 3), 0.975)
            if noise_terms
            else special.ndtri(0.975)
        )
        resampled = (
            np.std(state.resampled, axis=0, ddof=1)[own.limits.free] if state.resampled else None
        )
        parameters = _parameters(layout, fit, sd, resampled, reach)
        free, observed = len(sd) + len(noise_terms), len(seen.counted)
        diagnostics = {
            "timestep": "continuous" if layout.model.continuous else layout.timestep,
            "lag": layout.lag,
            "measurement_noise": layout.noise,
            **{
                n: value
                for n, value in zip(NOISE_NAMES, fit.noise, strict=True)
                if n in NOISE_TERMS[layout.noise]
            },
            "pearson": fit.pearson,
            "degrees_of_freedom": observed - len(sd),
            "starts_that_agree": fit.agreeing,
        }
        tried = [
            {
                "timestep": a.timestep,
                "lag": a.lag,
                "log_likelihood": b.loglik,
                "unreachable": a.unreachable_share(),
            }
            for a, b in zip(self._layouts, state.fits, strict=True)
        ]
        noise = "no" if layout.noise == "none" else "estimated"
        return Findings(
            converged=fit.settled,
            parameters=parameters,
            warnings=verdict.warnings(layout, fit, sd),
            summary={
                "log_likelihood": {"estimate": fit.loglik, "sd": 0.0},
                "free_parameters": free,
                "aic": 2 * free - 2 * fit.loglik,
                "bic": math.log(observed) * free - 2 * fit.loglik,
                "scored": f"{len(seen.point)} wells with {noise} measurement noise",
                "diagnostics": diagnostics,
            },
            tables={"expected": _expected(layout, fit), "timesteps": pa.Table.from_pylist(tried)},
        )


def _parameters(
    layout: Layout, fit: Fit, sd: np.ndarray, resampled: np.ndarray | None, reach: float
) -> dict[str, dict[str, float]]:
    """The Monte Carlo's spread is a further, independent source of error, so the variances add."""
    own, found = layout.parameters, {}
    for k, position in enumerate(own.limits.free):
        name, unit = own.names[position], own.units[position]
        value = round(float(fit.beta[position]), 14)  # so that a bound reads 0, and not 6e-21
        error = math.hypot(sd[k], 0 if resampled is None else resampled[k])
        lower, upper = np.clip(
            [value - reach * error, value + reach * error],
            0,
            np.inf if name.endswith("start") else 1,
        )
        entries = {"estimate": value, "sd": error, "lower": lower, "upper": upper}
        entries |= {} if resampled is None else {"resampled_sd": resampled[k]}
        found[name] = {key: entry * unit for key, entry in entries.items()}
    return found


def _expected(layout: Layout, fit: Fit) -> pa.Table:
    """Each count beside the fit's mean and sd for it."""
    seen = multistart.with_noise(layout.observations, fit.noise)
    (mean, covariance), generations = moments(layout.process, fit.beta), np.arange(layout.size)
    point = np.repeat(seen.point, np.diff(seen.offsets))
    covers = ((seen.low[:, None] <= generations) & (generations <= seen.high[:, None])).astype(
        float
    )
    expected = (covers * mean[point]).sum(axis=1)
    variance = (
        np.einsum("ki,kij,kj->k", covers, covariance[point], covers)
        + seen.noise[0]
        + seen.noise[2:].sum() * expected**2
    )
    row = np.flatnonzero(layout.rows >= 0)[
        np.unique(layout.rows[layout.rows >= 0], return_index=True)[1]
    ]
    labels = (
        layout.counts.to_table().take(row).select(["condition", "time", "replicate"]).to_pydict()
    )
    return pa.table(
        {
            **labels,
            "generation": seen.low,
            "count": seen.counted,
            "expected": expected,
            "sd": np.sqrt(variance.clip(0)),
        }
    )
