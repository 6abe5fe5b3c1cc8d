"""Marguet et al. (2019), supplement S4: SAEM on cells whose molecules react at random.

The data come from Gillespie's algorithm, and the fit assumes smooth kinetics. Both settings make
the same mean protein, but few transcripts make it noisy.

python examples/intrinsic_noise.py [DATA_SETS]
"""

import math
import sys

import numpy as np
from marguet_setup import RATES, fit, pulses

import distlineage as dl

INHERITANCE, OMEGA = 0.5, 0.1


def root(time, p, rng):
    sd = math.sqrt(OMEGA / (1 - INHERITANCE**2))
    return 0, 0, sd * rng.normal(), sd * rng.normal(), sd * rng.normal()


def inherit(deviation, rng):
    return INHERITANCE * deviation + math.sqrt(OMEGA) * rng.normal()


def born(x, p, rng):
    return x[0], x[1], inherit(x[2], rng), inherit(x[3], rng), inherit(x[4], rng)


def advance(x, step, p, rng):
    rna, protein, left = x[0], x[1], step.dt
    g_m, k_p, g_p = 0.294 * math.exp(x[2]), 9.47 / p.k_m * math.exp(x[3]), 0.1 * math.exp(x[4])
    while True:
        made, lost, translated = p.k_m * step.input, g_m * rna, k_p * rna
        total = made + lost + translated + g_p * protein
        left -= rng.exponential() / total
        if not left > 0:
            return rna, protein, x[2], x[3], x[4]
        pick = rng.uniform() * total
        if pick < made + lost:
            rna += 1 if pick < made else -1
        else:
            protein += 1 if pick < made + lost + translated else -1


stochastic = dl.Model(
    name="stochastic-expression",
    parameters={"k_m": dl.Parameter(10.0)},
    states=("rna", "protein", "g_m", "k_p", "g_p"),
    root=root,
    born=born,
    advance=advance,
    divide=lambda x, p, rng: (x, x),
    log_density=lambda y, x, p: (
        -0.5 * ((y - x[1]) / 20) ** 2 - math.log(20 * math.sqrt(2 * math.pi))
    ),
    observe=lambda x, p, rng: x[1] + 20 * rng.normal(),
    inputs=1,
)


def main(data_sets=10):
    shape = dl.Design(generations=7, lifetime=90, interval=1).lineages().with_input(pulses(630))
    print(f"{'inheritance (truth 0.5)':<26}" + "".join(f"{rate:>16}" for rate in RATES))
    for k_m in (10, 1):
        runs = [
            dl.Run(model=stochastic, data=shape, parameters={"k_m": k_m}, seed=s)
            for s in range(data_sets)
        ]
        fits = [fit(dl.simulate(run), max_iterations=2000).parameters for run in runs]
        estimates = np.array(
            [
                [parameters[f"inheritance.{rate}"]["estimate"] for rate in RATES]
                for parameters in fits
            ]
        )
        cells = (
            f"{mean:.2f} ± {sd:.2f}"
            for mean, sd in zip(estimates.mean(0), estimates.std(0), strict=True)
        )
        print(f"{f'k_m = {k_m}':<26}" + "".join(f"{cell:>16}" for cell in cells))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
