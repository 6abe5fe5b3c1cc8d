"""Before warm-up: say which likelihood the fit got, and how long it is likely to take."""

import logging
import time

from distlineage.stochastic.fitting.verdict import NOISY_SD
from distlineage.stochastic.likelihoods.diagnosis import defeats
from distlineage.stochastic.likelihoods.route import NONE
from distlineage.stochastic.samplers.sampler import Sampler
from distlineage.stochastic.samplers.state import State

log = logging.getLogger(__name__)

USUAL_ITERATIONS = 1_000, 4_000  # of warm-up and sampling together
LONG = 600.0  # seconds


def announce(sampler: Sampler, state: State) -> None:
    """It only logs, and uses none of the fit's random streams."""
    assert state.chains is not None
    target, scheme, started = sampler.target, state.scheme.by(rough=False), time.perf_counter()
    if scheme.route.exact:
        log.info("Likelihood: exact, since %s.", scheme.route.why)
        return
    target.terms(state.chains.z, state.chains.keys, scheme)
    each, draws = time.perf_counter() - started, sampler.settings.draws
    low, high = (each * n for n in ((500 + draws, 2_000 + draws) if draws else USUAL_ITERATIONS))
    fell_back = scheme.route.guide == NONE and target.estimator.settings.guided
    log.log(
        logging.WARNING
        if high > LONG or (fell_back and "dropped" in scheme.route.why)
        else logging.INFO,
        "Likelihood: %s%s, since %s. Expect the fit to take %s to %s.",
        scheme.route.method,
        " with blind particles" * fell_back,
        scheme.route.why,
        _duration(low),
        _duration(high),
    )
    if high > LONG or scheme.allotment.sd > NOISY_SD:
        theta = target.space.theta(state.chains.z[0, 0])
        for warning in defeats(
            target.estimator, theta, scheme.allotment.effort, sampler.generator(2**61)
        ):
            log.warning("%s", warning)


def _duration(seconds: float) -> str:
    size, unit = next(
        pair
        for pair in ((3600, "h"), (60, "min"), (1, "s"))
        if seconds > 2 * pair[0] or pair[0] == 1
    )
    return f"{max(seconds / size, 1):.0f} {unit}"
