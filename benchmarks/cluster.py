"""Threads and Ray actors, on a cluster that is started on this machine."""

import os
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import distlineage as dl
from benchmarks.measuring import (
    DATA,
    LEVEL,
    Figure,
    at_least,
    at_most,
    in_turn,
    own_process,
    scratch,
    seconds,
    simulated,
)
from benchmarks.samplers import LEVEL_PRIORS
from distlineage.jobs import sweeping
from distlineage.runners import delegating
from distlineage.runners.base import Call
from distlineage.runners.scheduler import Scheduler
from distlineage.stochastic.likelihoods.choose import open_likelihood
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.parameters.space import ParameterSpace

CHAINS, MANY, WORK = 4, 32, 0.05
SMALL_FIT = f"""
data.path = "{DATA / "level-sparse.csv"}"
model.name = "fluctuating-level"
parameters = {{ mean = "normal(100, 30)", sd = 20, rate = 0.001, split = 1, noise = 15 }}
method = {{ draws = 100, chains = 2 }}
"""
LARGE_STORE = f"""
import distlineage as dl
design = dl.Design(trees=50_000, generations=7, lifetime=40)
run = dl.Run(model="fluctuating-level", parameters={LEVEL}, design=design)
dl.write_data(dl.simulate(run), "large.arrow")
"""
LARGE_LOGLIK = """
import resource, distlineage as dl
run = dl.read_run("run.toml")
print(run.data.digest, dl.loglik(run, 2, runner=dl.Ray("local", 2)).estimates)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
"""


@contextmanager
def stepper(data, method, runner):
    """A function that does one step's work, and the pool behind it."""
    model, keys = dl.built_in("fluctuating-level"), np.arange(CHAINS, dtype=np.uint64)[:, None]
    thetas = np.tile(ParameterSpace(model.parameters, LEVEL).typical, (CHAINS, 1))
    problem = Problem(data, model, dl.Likelihood(method, 256, guided=False))
    with open_likelihood(problem, thetas, runner) as likelihood:
        step = partial(likelihood.evaluate, thetas, keys)
        step()
        yield step, problem.workers.pool


def two_workers():
    """One step is an estimate for each of four chains: `fluctuating-level`, pairwise, with 256
    bootstrap particles. The runners take seven turns of eight steps, and each time is the median.
    SAEM is the median of three whole fits of 64 trees of 31 cells with one chain, including their
    start and their closing estimates. The machine's limit is the gain of two unrelated steps at
    once, each on one thread, over one after the other."""
    dl.Ray("local", 3).size()  # room for both pools at once
    runners = [dl.Threads(1), dl.Threads(2), dl.Ray("local", 1), dl.Ray("local", 2)]
    designs = {"64 trees": {"trees": 64}, "One tree of 12 generations, cut": {"generations": 12}}
    for name, design in designs.items():
        data = simulated("fluctuating-level", LEVEL, **design)
        with ExitStack() as stack:
            steps = [
                stack.enter_context(stepper(data, "pairwise", runner))[0] for runner in runners
            ]
            other = stack.enter_context(stepper(data, "pairwise", runners[0]))[0]
            steps.append(partial(_at_once, steps[0], other))
            turns = (partial(in_turn, 8, partial(seconds, step)) for step in steps)
            thread, threads, actor, actors, both = np.ravel(in_turn(7, *turns))
        yield Figure(f"{name}: the machine's limit", f"{2 * thread / both:.2f}x")
        note = f"{threads * 1e3:.0f} ms a step"
        yield at_least(f"{name}: two threads against one", thread / threads, 1.7, "x", note)
        yield at_least(f"{name}: two actors against one", actor / actors, 1.7, "x")
        yield at_most(f"{name}: time, two actors against two threads", actors / threads, 1.15, "x")

    from marguet_setup import colony

    data = colony(0, generations=5, trees=64)
    run = dl.Run(data=data, model="gene-expression", method=dl.SAEM(chains=1))
    one, two = in_turn(3, *(partial(_fit_seconds, run, runner) for runner in runners[2:]))
    yield at_least("SAEM: two actors against one", one / two, 1.7, "x", f"{two:.1f} s")


def _at_once(first, second):
    (helper := threading.Thread(target=first)).start()
    second()
    helper.join()


def _fit_seconds(run, runner):
    return dl.fit(run, runner=runner, progress=False, checks=False).summary["seconds"]["fit"]


class Waiting:
    """A shard whose work takes a set time for each evaluation, without using the processor."""

    def __init__(self, build, seconds_each):
        self._shard, self._seconds_each = build(), seconds_each

    def evaluate(self, thetas, *rest):
        until = time.perf_counter() + self._seconds_each * len(thetas)
        terms = self._shard.evaluate(thetas, *rest)
        time.sleep(max(until - time.perf_counter(), 0))
        return terms

    def clock(self):
        """Of the thread that answers the driver, which is the one that a foreman works on."""
        return time.thread_time()


@contextmanager
def emulated(seconds_each):
    host = Scheduler.host

    def slowed(pool, builders):
        host(pool, [partial(Waiting, build, seconds_each) for build in builders])

    with mock.patch.object(Scheduler, "host", slowed):
        yield


def _keep_a_core():
    """For this thread alone, as a driver on a cluster has."""
    import psutil

    first_core, *others = os.sched_getaffinity(0)
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error, OSError):
            for thread in child.threads():
                os.sched_setaffinity(thread.id, others)
    os.sched_setaffinity(0, [first_core])


def _delegated_step():
    """The processor time of the driver, and of a foreman, in a step of 1,024 calls."""
    data = simulated("fluctuating-level", LEVEL, trees=MANY**2, generations=1)
    clocks, steps = [Call(host, 0, "clock", ()) for host in range(MANY)], 60
    with (
        emulated(0),
        mock.patch.object(Scheduler, "size", lambda _: MANY**2),
        mock.patch.object(delegating, "PAUSE_FACTOR", 0),  # 1,024 connections open slowly here
        stepper(data, "exact", dl.Ray("local", MANY)) as (step, pool),
    ):
        while len(pool.workers) < MANY:
            step()
        costs, direct = [], mock.Mock(side_effect=delegating.direct_totals)
        with mock.patch.object(delegating, "direct_totals", direct):
            for _ in range(10 * steps):  # foremen are not tried while any worker is still loading
                step()
                if not direct.called:
                    break
                direct.reset_mock()
            _keep_a_core()
            for _ in range(steps):
                before, started = pool.run(clocks), time.thread_time()
                step()
                driver = time.thread_time() - started
                if not direct.called:
                    costs.append([driver, np.subtract(pool.run(clocks), before).mean()])
                direct.reset_mock()
    return *np.median(costs, axis=0), f"{len(costs)} of {steps}"


def fan_out():
    """An **emulation** of a cluster: real actors on these two cores, whose evaluations of an exact
    likelihood are stretched to a set time by waiting. Each of 32 actors has one tree, and 50 ms of
    work a step.

    The row for 1,000 cores is a **projection**: `W / (W + d + f)`. The driver calls 32 foremen,
    who each call 32 workers, and `d` and `f` are the processor times of the driver and of one
    foreman. They are measured on those 1,024 calls, with the 32 actors answering 32 each, and the
    driver on a core of its own. It leaves out the network's latency and uneven work."""
    dl.Ray("local", MANY).size()
    data = simulated("fluctuating-level", LEVEL, trees=MANY, generations=1)
    with (
        emulated(WORK / CHAINS),
        stepper(data, "exact", dl.Ray("local", MANY)) as (step, pool),
    ):
        while pool.size() < MANY or seconds(step) > 2 * WORK:
            step()
        (elapsed,) = in_turn(200, partial(seconds, step))
    yield at_least("32 actors: efficiency", 100 * WORK / elapsed, 85, "%")
    driver, foreman, finished = _delegated_step()
    note = f"d = {driver * 1e3:.1f} ms, f = {foreman * 1e3:.1f} ms"
    yield at_least(
        "Projected for 1,000 cores", 100 * WORK / (WORK + driver + foreman), 85, "%", note
    )
    yield Figure("Steps that foremen finished, which are those measured", finished)


def spare_workers():
    """The same **emulation**, of a whole fit of four chains to one small tree that takes 25 ms an
    evaluation."""
    dl.Ray("local", MANY).size()
    data, method = simulated("fluctuating-level", LEVEL, generations=4), dl.PMMH(draws=600)
    run = dl.Run(data=data, model="fluctuating-level", parameters=LEVEL_PRIORS, method=method)
    with emulated(0.025):
        few, many = (
            dl.fit(run, runner=dl.Ray("local", n), progress=False, checks=False) for n in (4, MANY)
        )
    gain = few.summary["seconds"]["fit"] / many.summary["seconds"]["fit"]
    yield at_least("One small tree: 32 workers against 4", gain, 4, "x")
    yield Figure("The same draws", str(same := few.parameters == many.parameters), "True", same)


def large_sweep(members=1000):
    """A sweep of small fits, each with its report, on two actors, recorded in a new SQLite store.
    Memory is the peak sum of the driver's and the uploader's, which do not grow with the workers;
    Ray's own processes are left out. Time in fits runs from a member's start on its worker to its
    files being ready, and is set against all time from the first start to the last end."""
    import psutil

    dl.Ray("local", 2).size()
    peak, done, spans, end = [0], threading.Event(), [], sweeping._Head._take

    def recording(head, member, run, outcome):
        spans.append((time.monotonic() - outcome.seconds, time.monotonic()))
        end(head, member, run, outcome)

    def watch():
        while not done.wait(0.5):
            with suppress(psutil.Error):
                me = psutil.Process()
                head = [me, *(p for p in me.children() if "uploader" in " ".join(p.cmdline()))]
                peak.append(sum(p.memory_info().rss for p in head))

    with scratch(), mock.patch.object(sweeping._Head, "_take", recording):
        Path("run.toml").write_text(SMALL_FIT)
        Path("sweep.toml").write_text(f'run = "run.toml"\ngrid.seed = {[*range(members)]}')
        threading.Thread(target=watch).start()
        dl.sweep("sweep.toml", "out", runner=dl.Ray("local", 2))
        done.set()
        import mlflow  # only now, as it takes memory

        client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').absolute()}")
        runs = client.search_runs(["1"], "attributes.status = 'FINISHED'", max_results=2 * members)
    yield at_most(f"{members:,} fits: memory on the head", max(peak) / 1e6, 700, " MB")
    yield at_least("Finished in MLflow", len(runs) - 1, members)
    busy = np.diff(spans).sum() / 2
    yield at_least("The workers' time in fits", 100 * busy / np.ptp(spans), 80, "%")


def large_store():
    """`loglik` on two actors, of a store of 50,000 simulated trees of 127 cells with eight readings
    each. Memory is the driver's peak, including the pages of the file that it has read."""
    with scratch():
        own_process("-c", LARGE_STORE)
        Path("run.toml").write_text(
            SMALL_FIT.replace(str(DATA / "level-sparse.csv"), "large.arrow")
        )
        spent, _, output = own_process("-c", LARGE_LOGLIK)
    yield at_most(
        "50.8 million readings: the driver's memory",
        float(output.split()[-1]),
        2,
        " GB",
        f"{spent:.0f} s",
    )
