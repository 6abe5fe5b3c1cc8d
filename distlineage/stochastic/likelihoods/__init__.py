"""The likelihoods of a model on lineage trees. Each keeps the contract in `stochastic/contract.py`.

    written.py         the model's own `exact` function
    solved.py          a built-in model's own solver for lives
    gaussian.py        exact, for a model that proves to be linear and Gaussian
    network.py         a reaction network's sum over states, or its guided filter
    written_guide.py   the particle filter under the model's own guide
    derived.py         the particle filter under a guide that is derived from the model
    bootstrap.py       the particle filter with no guide

To add one, subclass `base.TreeLikelihood` in a new file, and list its `offer` in `choose.py`.
Every decision counts work in particles, and never times it, so that a seed decides the same on any
machine.
"""
