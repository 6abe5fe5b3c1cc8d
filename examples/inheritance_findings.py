"""The findings of Marguet et al. (2019) on simulated data: figure 4, and supplement S3.

python examples/inheritance_findings.py [DATA_SETS]
"""

import sys

import numpy as np
from marguet_setup import RATES, colony, fit

DESIGNS = {
    "tree": {},
    "branch": {"shape": "branch", "generations": 127},
    "triplets": {"trees": 42, "generations": 2},
}


def show(label, values):
    cells = (
        f"{mean:.3f} ± {sd:.3f}"
        for mean, sd in zip(values.mean(0), values.std(0, ddof=1), strict=True)
    )
    print(f"{label:<28}" + "".join(f"{cell:>17}" for cell in cells))


def main(data_sets=20):
    print(f"{f'mean ± sd of {data_sets} fits':<28}" + "".join(f"{rate:>17}" for rate in RATES))
    for name, design in DESIGNS.items():
        summaries = [fit(colony(seed, **design)).summary for seed in range(data_sets)]

        def estimates(source, kind, summaries=summaries):
            return np.array(
                [[s[source][f"{kind}.{r}"]["estimate"] for r in RATES] for s in summaries]
            )

        show(f"{name}: direct", estimates("parameters", "inheritance"))
        show(f"{name}: indirect", estimates("indirect", "inheritance"))
        show(f"{name}: log median", np.log(estimates("parameters", "median")))
    print("The true inheritance is 0.5, and the true log medians -1.224, -0.054 and -2.303.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
