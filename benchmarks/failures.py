"""Failures, on separate test hosts: network namespaces on this machine, with a Ray node each."""

import shutil

from benchmarks.measuring import Figure, Unavailable, at_most
from benchmarks.on_hosts.hosts import obstacle, trial

EVENTS = 300


def _trial(*arguments, **options):
    if why := obstacle():
        raise Unavailable(why)
    return trial(*arguments, **options)


def recovery():
    """One fit on two worker nodes and a head without CPUs. Each time runs until the fit has said
    what happened and has written its next checkpoint, of which there is one every 5 s. A join
    includes starting Ray on the node, whose compiled code is in its cache."""
    findings = _trial("recovery")
    yield at_most("An actor freezes", findings["freeze"], 20, " s")
    yield at_most("A node is cut off", findings["cut"], 20, " s")
    yield at_most("A node joins", findings["join"], 60, " s")


def kills():
    """PMMH, SAEM, a fit to generation counts and a sweep, in turn, on two to four worker nodes.
    Events come at random, about one a second, and freezes and cuts last up to 12 s. After a killed
    driver or head, the same command is given again. Each result is compared with one on threads."""
    findings = _trial("chaos", EVENTS, limit=3000)
    yield Figure(
        "Events", ", ".join(f"{n} {event}" for event, n in sorted(findings["events"].items()))
    )
    same, count = findings["results"].get("same", 0), sum(findings["results"].values())
    yield Figure("Results that are bit-identical", f"{same} of {count}", "all", same == count)


def slurm():
    """`deploy/slurm.sbatch` under Debian's Slurm, on two nodes. The job gets the signal that comes
    before its time limit, and is then submitted again."""
    if not shutil.which("slurmctld", path="/usr/sbin"):
        raise Unavailable("it needs slurm-wlm and munge")
    findings = _trial("slurm")
    for name, what in {"stopped": "checkpoints", "resumed": "ends as on threads"}.items():
        state, right = findings[name]
        yield Figure(
            f"The {name} job {what}",
            f"{right}; {state}",
            "True; COMPLETED",
            right and state == "COMPLETED",
        )
    yield at_most("Ray's processes that outlive a job", len(findings["left running"]), 0)
