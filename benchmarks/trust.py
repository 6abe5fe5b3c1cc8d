"""`calibrate` for every built-in model."""

import distlineage as dl
from benchmarks.measuring import ROOT
from distlineage.jobs.families import catalogue

REPLICATES = 100


def calibration():
    """Each model's run file is in `benchmarks/calibration`. Its data are simulated and fitted again
    and again. The p-value is the smallest over its parameters, times their number; below 0.01 is
    a failure. With 100 fits, chance alone moves a coverage by 2 points. The sampler's runs are kept
    short. That leaves the ranks valid, but an interval from so few draws covers a little less."""
    yield "Model", "Parameters", "Fits", "95% intervals cover", "p", "Passed"
    for name in catalogue():
        run = dl.read_run(ROOT / "benchmarks" / "calibration" / f"{name}.toml")
        outcome = dl.calibrate(run, REPLICATES, runner=dl.Ray("local"), progress=False)
        covered, count = outcome.coverage.values(), len(outcome.p_values)
        yield (
            f"`{name}`",
            str(count),
            f"{len(outcome.ranks)} of {REPLICATES}",
            f"{min(covered):.0%} to {max(covered):.0%}",
            f"{min(min(outcome.p_values.values()) * count, 1):.2g}",
            "yes" if outcome.passed else "**no**",
        )
