"""What `fit` asks of a method, and which code answers for each."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from distlineage.jobs.run import Run, require_data, resolve_model
from distlineage.results.result import Findings, Status
from distlineage.runners.base import Runner


class Fitting(Protocol):
    """A method at work. All that it knows is in the state, so any step can be the last."""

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
    from distlineage.pmmh.fitting import open_pmmh

    given = require_data(run), resolve_model(run), run.parameters, run.likelihood
    return open_pmmh(*given, run.method, run.seed, runner)
