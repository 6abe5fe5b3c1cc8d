"""Before warm-up: say which likelihood the fit got, and how long it is likely to take."""

import logging
import time
from dataclasses import replace

from distlineage.stochastic.fitting.findings import likelihood_of
from distlineage.stochastic.likelihoods.noisy import NOISY_SD
from distlineage.stochastic.samplers.stages.base import Known, Setup

log = logging.getLogger(__name__)

USUAL_ITERATIONS = 1_000, 4_000  # of warm-up and sampling together
LONG = 600.0  # seconds


def announce(known: Known, setup: Setup) -> None:
    """It only logs, and uses none of the sampler's random streams."""
    likelihood, chains = likelihood_of(known), known.chains
    assert chains is not None
    if not likelihood.noisy:
        log.info("Likelihood: exact, since %s.", likelihood.why)
        return
    started = time.perf_counter()
    replace(known.target, on_surrogate=False).terms(chains.z, chains.auxiliary)
    seconds, draws = time.perf_counter() - started, setup.settings.draws
    low, high = (seconds * n for n in ((500 + draws, 2_000 + draws) if draws else USUAL_ITERATIONS))
    log.log(
        logging.WARNING if high > LONG or "dropped" in likelihood.why else logging.INFO,
        "Likelihood: %s, since %s. Expect the fit to take %s to %s.",
        likelihood.description,
        likelihood.why,
        _duration(low),
        _duration(high),
    )
    if high > LONG or likelihood.noise_sd > NOISY_SD:
        theta = known.target.theta(chains.z[0, 0])
        for warning in likelihood.defeats(theta, setup.streams.generator("forecast")):
            log.warning("%s", warning)


def _duration(seconds: float) -> str:
    size, unit = next(
        pair
        for pair in ((3600, "h"), (60, "min"), (1, "s"))
        if seconds > 2 * pair[0] or pair[0] == 1
    )
    return f"{max(seconds / size, 1):.0f} {unit}"
