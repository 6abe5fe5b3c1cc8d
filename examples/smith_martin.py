"""Yates et al. (2007), figures 4 and 5: a branching process fitted to Smith-Martin cells.

Such a cell waits an exponential time, then takes a fixed time to divide, and may die throughout.

python examples/smith_martin.py
"""

import logging
import math

import numpy as np

import distlineage as dl

CELLS, HOURS, STEP = 10_000, (48, 96), 16


def generations_at(days, rate, delay, death, rng):
    born, alive = np.zeros(CELLS), []
    while len(born):
        divides = born + rng.exponential(1 / rate, len(born)) + delay
        dies = born + rng.exponential(1 / death, len(born))
        alive.append(int((np.minimum(divides, dies) > days).sum()))
        born = np.repeat(divides[divides < np.minimum(dies, days)], 2)
    return alive


def fit(rate, delay, death, timestep):
    rng = np.random.default_rng(0)
    rows = [
        (hours, generation, count)
        for hours in HOURS
        for generation, count in enumerate(generations_at(hours / 24, rate, delay, death, rng))
    ]
    counts = dl.read_counts(
        dict(zip(("time", "generation", "count"), np.transpose(rows), strict=True))
    )
    model = dl.built_in("dye-dilution", timestep=timestep, initial=CELLS, generation_groups=[0])
    return dl.fit(dl.Run(model=model, data=counts), progress=False)


def predicted(rate, delay, death):
    """Equations 6 and 5."""
    step, waiting = STEP / 24, 1 / (1 + rate * delay)
    survives = math.exp(-death * step)
    return (1 - waiting * math.exp(-rate * (step - delay))) * survives, 1 - survives


def main():
    result = fit(0.5, 1 / 3, 0.1, [12, STEP])
    print(
        f"Figure 4 (the paper finds a 16-hour step, 0.239 and 0.064)\n{result}",
        *result.warnings,
        sep="\n",
    )
    print(f"\nFigure 5\n{'rate':>6}{'divide':>9}{'eq. 6':>9}{'die':>9}{'eq. 5':>9}")
    for rate in (0.1, 0.2, 0.4, 0.6, 0.8, 1.0):
        estimates = [entry["estimate"] for entry in fit(rate, 0.5, 0.2, STEP).parameters.values()]
        pairs = zip(estimates, predicted(rate, 0.5, 0.2), strict=True)
        print(f"{rate:>6}" + "".join(f"{a:>9.3f}{b:>9.3f}" for a, b in pairs))
    return result


if __name__ == "__main__":
    # The first fit's warnings are printed, and the rest repeat them.
    logging.disable(logging.WARNING)
    main()
