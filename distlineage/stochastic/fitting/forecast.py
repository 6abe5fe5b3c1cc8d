"""Before warm-up: say which likelihood the fit got, and how long it is likely to take."""

import logging
import time

from distlineage.stochastic.fitting.findings import likelihood_of
from distlineage.stochastic.likelihoods.noisy import NOISY_SD
from distlineage.stochastic.samplers.stages.base import Known, Setup

log = logging.getLogger(__name__)

USUAL_EVALUATIONS = 4_000, 20_000  # of warm-up and sampling together
TIMED = 32  # evaluations
LONG = 600.0  # seconds


def announce(known: Known, setup: Setup) -> None:
    """It only logs, and uses none of the sampler's random streams."""
    likelihood, target = likelihood_of(known), known.target
    assert known.points is not None
    if not likelihood.noisy:
        log.info("Likelihood: exact, since %s.", likelihood.why)
        return
    rng = setup.streams.generator("forecast")
    points, started = rng.choice(known.points, TIMED), time.perf_counter()
    target.terms(points, target.auxiliary(rng, TIMED))
    seconds = (time.perf_counter() - started) / TIMED
    drawn = setup.settings.chains * (setup.settings.draws or 0)
    low, high = (seconds * (n + drawn) for n in USUAL_EVALUATIONS)
    log.log(
        logging.WARNING if high > LONG or "dropped" in likelihood.why else logging.INFO,
        "Likelihood: %s, since %s. Expect the fit to take %s to %s.",
        likelihood.description,
        likelihood.why,
        _duration(low),
        _duration(high),
    )
    if high > LONG or likelihood.noise_sd > NOISY_SD:
        for warning in likelihood.defeats(target.theta(points[0]), rng):
            log.warning("%s", warning)


def _duration(seconds: float) -> str:
    size, unit = next(
        pair
        for pair in ((3600, "h"), (60, "min"), (1, "s"))
        if seconds > 2 * pair[0] or pair[0] == 1
    )
    return f"{max(seconds / size, 1):.0f} {unit}"
