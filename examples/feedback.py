"""Does a protein act on its own promoter? `compare` tells none from negative and positive feedback.

python examples/feedback.py

Trees are simulated from each of three networks, and all three are fitted to each. The states are
few, so every likelihood is an exact sum.
"""

import distlineage as dl

GENE = ["-> P : k * On", "P -> : gamma"]
SWITCHING = {
    "none": ["Off -> On : k_on", "On -> Off : k_off"],
    "negative": ["Off -> On : k_on", "On -> Off : k_off * On * (P / 15)^2"],
    "positive": ["Off -> On : k_on * Off * (0.2 + (P / 15)^2)", "On -> Off : k_off"],
}
TRUTH = {"k_on": 0.05, "k_off": 0.08, "k": 2.0, "gamma": 0.03, "noise": 1.0}
PRIORS = {**TRUTH, **{name: f"lognormal({TRUTH[name]}, 0.7)" for name in ("k_on", "k_off", "k")}}


def network(feedback):
    return dl.built_in(
        "reactions",
        reactions=[*SWITCHING[feedback], *GENE],
        initial={"Off": 1, "P": 10},
        copied=["On", "Off"],
        observe="P",
    )


def main(truths=tuple(SWITCHING), generations=5, draws=None):
    winners = {}
    for truth in truths:
        design = dl.Design(generations=generations)
        data = dl.simulate(dl.Run(model=network(truth), parameters=TRUTH, design=design, seed=1))
        method = dl.PMMH(temperatures=1, draws=draws)
        fits = {
            name: dl.fit(
                dl.Run(data=data, model=network(name), parameters=PRIORS, method=method),
                progress=False,
                checks=False,
            )
            for name in SWITCHING
        }
        print(f"\nSimulated with feedback: {truth}")
        table = dl.compare(*fits.values()).to_pandas()
        table["fit"] = table["fit"].map({f"fit {i + 1}": name for i, name in enumerate(fits)})
        print(table.round(2).to_string(index=False))
        winners[truth] = table["fit"].iloc[0]
    return winners


if __name__ == "__main__":
    main()
