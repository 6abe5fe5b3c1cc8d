"""What `fit` asks of a method, and which code answers for each."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from distlineage.jobs.run import Run, data_of, method_of, model_of
from distlineage.results.result import Findings, Status
from distlineage.runners.base import Runner


class Fitting(Protocol):
    """A method at work. All that it knows is in the state, so any step can be the last."""

    @property
    def seconds_spent(self) -> float:
        """On the method itself, before the first step."""

    @property
    def state_type(self) -> Any: ...

    @property
    def start(self) -> Callable[[], Any]: ...

    @property
    def step(self) -> Callable[[Any], None]: ...

    @property
    def extend(self) -> Callable[[Any], None]:
        """Prepare a loaded state for settings that may ask for more work."""

    def status(self, state: Any) -> Status: ...

    def metrics(self, state: Any) -> Mapping[str, float]:
        """What to record of the step just taken, often nothing."""

    def finish(self, state: Any) -> Findings: ...


def open_fitting(run: Run, runner: Runner) -> AbstractContextManager[Fitting]:
    data, model, method = data_of(run), model_of(run), method_of(run)
    # Imported here, so that a run loads only its own method's libraries.
    if method.name == "saem":
        from distlineage.saem.fitting import open_saem

        return open_saem(data, model, run.parameters, method, run.seed, runner)
    if method.name == "quasi-likelihood":
        from distlineage.dye.fitting import open_quasi_likelihood

        return open_quasi_likelihood(data, model, run.parameters, method, run.seed, runner)
    from distlineage.pmmh.fitting import open_pmmh

    return open_pmmh(data, model, run.parameters, run.likelihood, method, run.seed, runner)
