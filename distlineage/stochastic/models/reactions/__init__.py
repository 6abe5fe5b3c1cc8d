"""`reactions`: stochastic reaction networks, from reaction strings or SBML."""
