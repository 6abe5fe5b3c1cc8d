"""Inheritance of kinetic parameters, by stochastic approximation EM (Marguet et al. 2019).

Every cell follows the same deterministic kinetics, but with rates of her own, which she keeps for
life. Each cell's log rates are phi = A phi_mother + (I - A) b + N(0, Omega), with A diagonal. So
b holds the logs of the median rates, and each entry of A is the share of a mother's departure from
b that her daughter keeps. A daughter also starts from her mother's state, such as her protein.

The rates are never seen: we have only noisy readings of the curves that they produce. The aim is
to estimate A, b, Omega and the noise by maximum likelihood, with all cells' rates integrated out.

`population.py` has the law of the rates, `cells.py` has that of the readings given the rates, and
`saem/rounds.py` puts the two together. `populations.py` joins several populations, for [vary].
"""
