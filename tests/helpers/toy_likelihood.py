"""A whole likelihood in one file: every reading is an independent normal draw around `mean`."""

import math
from dataclasses import dataclass

import numpy as np

import distlineage as dl
from distlineage.lineages.forest import readings_per_division
from distlineage.stochastic.likelihoods.base import TreeLikelihood
from distlineage.stochastic.likelihoods.workers.placement import tree_numbers

MODEL = dl.Model(
    name="scatter",
    parameters={"mean": dl.Parameter(1.0, "real")},
    states=("level",),
    root=lambda time, p, rng: p.mean,
    advance=lambda x, step, p, rng: x,
    divide=lambda x, p, rng: (x, x),
    log_density=lambda y, x, p: -0.5 * ((y - x) ** 2 + math.log(2 * math.pi)),
    observe=lambda x, p, rng: x + rng.normal(),
)


class Evaluator:
    def __init__(self, model, piece):
        forest = piece.source
        self.readings = forest.value[:, 0]
        self.tree = np.repeat(tree_numbers(forest), readings_per_division(forest))

    def __call__(self, batch, effort):
        densities = -0.5 * (np.square(self.readings - batch.thetas) + math.log(2 * math.pi))
        return np.array([np.bincount(self.tree, row) for row in densities])


@dataclass(frozen=True, eq=False, kw_only=True)
class Scatter(TreeLikelihood):
    @classmethod
    def offer(cls, request):
        if request.problem.model.name == MODEL.name and request.may_be_exact:
            return cls(problem=request.problem, why="the readings are independent")
        return None

    def evaluator(self):
        return Evaluator
