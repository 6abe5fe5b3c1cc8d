"""Inheritance of kinetic parameters, by stochastic approximation EM (Marguet et al. 2019).

Each cell's log rates are phi = A phi_mother + (I - A) b + N(0, Omega), with A diagonal.
"""
