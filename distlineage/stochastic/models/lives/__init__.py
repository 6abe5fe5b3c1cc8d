"""When cells divide and die: scoring their lives, and growing trees.

A cell that divides at rate d(x, age) and dies at rate m(x, age) survives to her end with chance
exp(-integral of d + m), and then meets her fate at that fate's rate. Both depend on her hidden
state, just as the density of a reading does. So a life can be written as extra readings: one at
each node of a quadrature rule, whose log density is minus its weight times the rates, and one at
her end. A model with rates then becomes an ordinary model on a finer set of time points, and every
likelihood, guide, smoother and runner works on it unchanged.

    points.py     those time points
    timed.py      the ordinary model that reads them
    solved.py     built-in models that integrate their own lives
    growing.py    simulation, in which the rates decide the trees; movies.py says what is seen

How many nodes are enough is measured by `likelihood/fineness.py`.
"""
