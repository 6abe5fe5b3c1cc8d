"""What a command costs before it does any work."""

from pathlib import Path

from benchmarks.measuring import OUTSIDE, Figure, at_most, in_turn, own_process, scratch


def starting():
    """Commands in new processes, with tracking and the report. The first demo starts from an
    empty cache of compiled code."""

    def command(*arguments):
        return own_process("-m", "distlineage", *arguments, NUMBA_CACHE_DIR=str(cache))

    with scratch():
        cache = Path("cache").absolute()
        (helping,) = in_turn(5, lambda: command("--help")[0])
        yield at_most("`--help`", helping, 0.5, " s")
        first = command("demo")
        compiled = {file: file.stat().st_mtime_ns for file in cache.rglob("*.nb?")}
        second = command("demo")
        again = sum(compiled.get(file) != file.stat().st_mtime_ns for file in cache.rglob("*.nb?"))
        yield at_most("The first `demo`", first[0], 60, " s")
        yield Figure("The second", f"{second[0]:.0f} s")
        yield at_most("Files that the second compiled", again, 0)
        yield at_most("Memory of the first", first[1], 1, " GB")
        for run in (OUTSIDE / f"runs/{name}.toml" for name in ("branching", "rpos")):
            if run.exists():
                memory = command("fit", run, "--out", run.stem)[1]
                yield at_most(f"Memory of the fit of `{run.name}`", memory, 1, " GB")
