"""Workers that die, freeze and lag, as processes on this machine."""

import os
import pickle
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest
from cloudpickle import dumps
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from marguet_setup import colony
from support import LEVEL, same_draws, simulated

import distlineage as dl
from benchmarks.on_hosts.hosts import obstacle, trial
from distlineage.runners import foreman, scheduler
from distlineage.runners.base import Call
from distlineage.runners.links import BEAT, Link, framed, packed
from distlineage.runners.local_workers import local_workers
from distlineage.runners.serving import Server
from distlineage.stochastic.likelihoods.workers.dispatch import Workers

QUIET = {"progress": False, "checks": False}


def doubler():
    class Doubler:
        def double(self, number, mishap=None):
            """A mishap befalls only the first worker to try."""
            if mishap == "always":
                os._exit(1)
            if mishap == "refuse":
                raise dl.InputError("no")
            if mishap and not Path("happened").exists():
                Path("happened").touch()
                time.sleep(60) if mishap == "lag" else os.kill(os.getpid(), mishap)
            return 2 * number

    return Doubler


@pytest.mark.parametrize(
    ("mishap", "said"),
    [(signal.SIGKILL, "was lost"), (signal.SIGSTOP, "has been silent"), ("lag", "")],
)
def test_a_call_is_made_again_elsewhere(mishap, said, caplog, monkeypatch):
    monkeypatch.setattr(scheduler, "SILENT", 4.0)
    monkeypatch.setattr(scheduler, "SLOW_AFTER", 0.5 if mishap == "lag" else 100)
    with local_workers([doubler()], 2) as pool:
        pool.run([Call(0, lane, "double", (0,)) for lane in range(2)])
        replies = pool.run(
            [Call(0, n, "double", (n, mishap if n == 1 else None)) for n in range(4)]
        )
        assert replies == [0, 2, 4, 6] and said in caplog.text
        assert mishap != "lag" or any(worker.overtaken for worker in pool.workers)
        assert pool.run([Call(0, n, "double", (pool.share(n),)) for n in range(2)]) == [0, 2]


def test_errors_come_back_and_work_that_kills_every_worker_is_given_up(monkeypatch):
    monkeypatch.setattr(scheduler, "MOST_LOSSES", 2)
    with local_workers([doubler()], 1) as pool:
        for mishap, message in {"refuse": "no", "always": "memory, or a crash"}.items():
            with pytest.raises(dl.InputError, match=message):
                pool.run([Call(0, 0, "double", (1, mishap))])
        assert pool.run([Call(0, 0, "double", (np.ones(10**6),))])[0].sum() == 2e6


@pytest.mark.parametrize("trouble", ["frozen", "gone", "replaced", "unknown"])
def test_a_foreman_gives_up_on_any_trouble_and_then_works_again(trouble, monkeypatch):
    class Pair:
        def calls(self, number):
            return [Call(0, lane, "double", (number + lane,)) for lane in range(2)]

        def added(self, replies, number):
            return sum(replies)

    def primed(generation):
        (server := Server()).answer(pickle.dumps((generation, {0: dumps(doubler())}, {}, [])))
        return "127.0.0.1", server.listen("127.0.0.1", b"token")

    monkeypatch.setattr(foreman, "GIVES_UP_AFTER", 0.5)
    good, leader = {(0, 0): primed(1), (0, 1): primed(1)}, foreman.Foreman()
    with socket.create_server(("127.0.0.1", 0)) as mute, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        homes = {"frozen": mute.getsockname(), "gone": closed.getsockname(), "replaced": primed(2)}
        bad = good | {(0, 1): homes.get(trouble)}
        assert leader.total(foreman.Orders(Pair(), bad, 1, b"token"), (100,)) is None
    assert leader.total(foreman.Orders(Pair(), good, 1, b"token"), (1,)) == 6


@given(st.lists(st.binary(max_size=50)), st.integers(1, 40))
def test_messages_arrive_whole_however_they_are_broken_up(messages, size):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        link, sent, received = Link(ours), BEAT.join(map(framed, messages)), []
        for start in range(0, len(sent), size):
            theirs.sendall(sent[start : start + size])
            received += link.receive()
    assert received == [message for message in messages if message]


@given(arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_an_array_arrives_as_it_was_and_can_be_written(array):
    for sent in (array, array.T):
        received = pickle.loads(packed(sent))
        assert received.dtype.newbyteorder("=") == sent.dtype.newbyteorder("=")
        assert received.shape == sent.shape and received.flags.writeable and received.flags.aligned
        np.testing.assert_array_equal(received, sent)


def test_a_worker_serves_only_who_has_its_token():
    port = Server().listen("127.0.0.1", b"right")
    with socket.create_connection(("127.0.0.1", port)) as stranger:
        stranger.sendall(b"wrong")
        assert stranger.recv(1) == b""
    with socket.create_connection(("127.0.0.1", port)) as driver:
        driver.sendall(b"right" + framed(b"nonsense"))
        assert driver.recv(1)


@pytest.mark.parametrize("likelihood", [dl.Likelihood("exact"), dl.Likelihood("unbiased", 16)])
def test_spare_workers_evaluate_coming_jumps_and_change_no_draw(likelihood, monkeypatch):
    data, priors = (
        simulated("fluctuating-level", LEVEL, generations=3),
        {**LEVEL, "mean": "normal(8, 3)"},
    )
    run = dl.Run(
        data=data,
        model="fluctuating-level",
        parameters=priors,
        likelihood=likelihood,
        method=dl.PMMH(4, 2, 200),
    )
    estimate, calls, fits = Workers.evaluate, [], []
    monkeypatch.setattr(
        Workers, "evaluate", lambda *a, **k: calls.append(len(fits)) or estimate(*a, **k)
    )
    for workers in (2, 64):
        fits.append(dl.fit(run, runner=dl.Threads(workers), **QUIET))
    assert same_draws(*fits) and calls.count(0) > 3 * calls.count(1)


def test_saem_in_blocks_gives_the_same_bits_on_any_threads_and_the_answer_of_one_block(monkeypatch):
    run = dl.Run(data=colony(0, generations=5, interval=6, trees=14), model="gene-expression")
    one, three = (dl.fit(run, runner=dl.Threads(n), **QUIET) for n in (1, 3))
    monkeypatch.setattr("distlineage.inheritance.saem.blocks.CELLS", 1e6)
    whole = dl.fit(run, **QUIET)
    assert one.parameters == three.parameters != whole.parameters
    for name, summary in whole.parameters.items():
        assert one.parameters[name]["estimate"] == pytest.approx(
            summary["estimate"], abs=0.5 * summary["sd"]
        )
        assert one.parameters[name]["sd"] == pytest.approx(summary["sd"], rel=0.25)
    assert one.summary["aic"] == pytest.approx(whole.summary["aic"], abs=6)


@pytest.mark.slow
@pytest.mark.skipif(bool(obstacle()), reason=obstacle())
def test_on_separate_hosts_a_fit_waits_grows_and_outlives_a_freeze_and_a_cut():
    outcome = trial("recovery")
    assert outcome["same"] and not outcome["actors on the head"]
    assert "not one of its nodes" in outcome["said to a stranger"]
