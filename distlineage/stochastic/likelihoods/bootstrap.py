"""The bootstrap filter, whose particles are simulated from the model. It serves for any model."""

from dataclasses import dataclass
from typing import Self

from distlineage.stochastic.likelihoods.allocation import Allotment, Policy
from distlineage.stochastic.likelihoods.filtering.piece_filter import FilterOptions
from distlineage.stochastic.likelihoods.particle import ParticleLikelihood
from distlineage.stochastic.likelihoods.problem import Problem
from distlineage.stochastic.likelihoods.request import Request


@dataclass(frozen=True, eq=False, kw_only=True)
class BootstrapFilter(ParticleLikelihood):
    origin = "none"

    @classmethod
    def offer(cls, request: Request) -> Self:
        return cls.untuned(request.problem, request.method("pairwise"), str(request.structure))

    @classmethod
    def untuned(cls, problem: Problem, method: str, why: str = "") -> Self:
        return cls(problem=problem, method=method, why=why, allotment=Allotment.initial(problem))

    @property
    def options(self) -> FilterOptions:
        return FilterOptions(self.method)

    @property
    def policy(self) -> Policy:
        return Policy(mothers_share=0.25 if self.method == "pairwise" else 0.0)

    @property
    def description(self) -> str:
        return f"{self.method}, by the bootstrap filter (blind particles)"
