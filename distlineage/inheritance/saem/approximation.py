"""The Gaussian approximation to all cells' readings, and what is built from it.

The law of the rates is Gaussian already; only the readings make the problem hard. So each cell's
curve is linearised about a centre, her mean coordinates in the last round, which turns readings
into a Gaussian factor on her rates: her site. It covers her daughters' readings too, as they start
from her state. A root's unknown state is integrated out of her site. Four things follow:

- `conditionals`: each cell's law given her mother and daughters, which proposes the sampler's
  jumps.
- `lookahead`: each cell's law given her mother and all the sites of her subtree, which proposes
  the particles that estimate the log-likelihood.
- `information`: the observed information, which scales SAEM's steps. The missing part is found
  from how the expected sufficient statistics move with theta, so it has no Monte Carlo noise.
- `bends`: how the score curves, for averaging it over parameters that are themselves uncertain.

Proposals are corrected by acceptance or by weights, and steps end where the simulated score is
zero, so a poor approximation costs time and does not move the estimates. Standard errors lean on
it where simulation is too noisy, as `maximisation.py` describes.
"""

import numpy as np

from distlineage.inheritance.cells import linearise, solve_all
from distlineage.inheritance.population import NUDGE
from distlineage.inheritance.problem import Problem
from distlineage.inheritance.saem.gaussian import Sites, pass_down, pass_up
from distlineage.inheritance.saem.marginal import Lookahead
from distlineage.inheritance.saem.metropolis import Conditionals

NEGLIGIBLE = 3e-4  # of the noise: a change of state that moves no reading by more is not followed
BEND_NUDGE = 0.03


class Approximation:
    def __init__(self, problem: Problem, theta: np.ndarray, centre: np.ndarray) -> None:
        self._problem, self._theta, self._d = problem, theta, problem.population.d
        line, solver, self._centre = problem.line, problem.solver(theta), centre.copy()
        solve_all(solver, line, self._centre)
        self._gradient, self._curvature = linearise(solver, line, self._centre, False)
        self._a, self._mean, self._precision = problem.prior(theta)
        # Coordinates that are sampled; the others are given, and stay at the centre in the sites.
        self._free = np.ones(centre.shape, bool)
        self._free[:, self._d :] = (problem.is_root & problem.free_roots)[:, None]
        self._both_free = self._free[:, :, None] & self._free[:, None, :]
        self.sites = self._sites()

    def _pull(self, about: np.ndarray) -> np.ndarray:
        """The readings' linear term in the free coordinates' deviations from `about`."""
        return self._gradient + (self._curvature @ (self._centre - about)[..., None])[..., 0]

    def _sites(self) -> Sites:
        d, unknown = self._d, self._free[:, -1]
        about = np.where(self._free, np.append(np.zeros(d), self._mean[d:]), self._centre)
        pull, curvature = self._pull(about), self._curvature
        precision, own = curvature[:, :d, :d].copy(), pull[:, :d].copy()
        if unknown.any():
            states = curvature[unknown, d:, d:] + self._precision[1, d:, d:]
            through = np.linalg.solve(states, curvature[unknown, d:, :d]).mT
            precision[unknown] -= through @ curvature[unknown, d:, :d]
            own[unknown] -= (through @ pull[unknown, d:, None])[..., 0]
        return Sites(precision, own)

    def _whitening(self, from_daughters: np.ndarray) -> np.ndarray:
        """W with W' W the precision of each cell's free coordinates."""
        precision = self._curvature + self._precision[self._problem.is_root.astype(int)]
        precision[:, : self._d, : self._d] += from_daughters
        precision = np.where(self._both_free, precision, np.eye(precision.shape[-1]))
        return np.linalg.cholesky(precision * (1 + 1e-9 * np.eye(precision.shape[-1]))).mT.copy()

    def conditionals(self, may_swap: bool) -> Conditionals:
        problem, d, form = self._problem, self._d, self._problem.model.closed_form
        daughters = np.diff(problem.line.daughter_offsets)[:, None, None]
        whitening = self._whitening(
            daughters * np.outer(self._a, self._a) * self._precision[0, :d, :d]
        )
        additive, proportional = problem.variances(self._theta)
        finest = np.sqrt(additive / problem.level**2 + proportional / 100).min()
        return Conditionals(
            self._a,
            self._mean,
            self._precision,
            self._pull(np.where(self._free, self._mean, 0.0)),
            self._curvature[:, :, d:].copy(),
            np.linalg.inv(whitening),
            whitening,
            NEGLIGIBLE * problem.scale * finest,
            np.array(form.exchangeable if form and may_swap else [], np.int64),
        )

    def lookahead(self) -> Lookahead:
        d, a, is_root = self._d, self._a, self._problem.is_root
        inverse = self._precision[:, :d, :d].copy()
        below, pulled, offset, gain, _ = pass_up(
            self._problem.line.parent, self.sites, a, self._mean[:d].copy(), inverse
        )
        factor = np.linalg.inv(self._whitening(below))
        covariance = factor @ factor.mT * self._both_free
        pull = self._pull(
            np.where(self._free, self._mean, np.where(is_root[:, None], self._centre, 0.0))
        )
        pull[:, :d] += pulled
        response = -self._curvature.copy()
        response[:, :, :d] = 0
        response[:, :d, :d] = inverse[0] * a
        prior_volume = np.linalg.slogdet(
            np.where(self._both_free, self._precision[is_root.astype(int)], np.eye(len(self._mean)))
        )[1]
        weighted = a[:, None] * inverse[0]
        return Lookahead(
            a,
            self._mean,
            self._precision,
            (covariance @ pull[..., None])[..., 0].copy(),
            covariance @ response,
            factor,
            np.linalg.slogdet(factor)[1] + prior_volume / 2,
            offset @ weighted.T,
            weighted * a - weighted @ gain,
        )

    def _expected(self, thetas: np.ndarray) -> np.ndarray:
        """The sufficient statistics that the sites imply, for each row of `thetas`."""
        a, b, omega, sigma = self._problem.population.unpack(thetas)
        parent, expected = self._problem.line.parent, []
        for own_a, own_b, inverses in zip(
            a, b, np.linalg.inv(np.stack([omega, sigma], 1)), strict=True
        ):
            laws = pass_up(parent, self.sites, own_a.copy(), own_b.copy(), inverses)[2:]
            expected.append(pass_down(parent, own_b.copy(), *laws).ravel())
        return np.array(expected)

    def information(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Louis's identity in closed form, from `Population.derivatives`, and the score."""
        population = self._problem.population
        nudges = NUDGE * np.eye(population.size + 1, population.size, -1)
        expected = self._expected(self._theta + nudges[[0, *population.moving + 1]])
        missing = first @ (expected[1:] - expected[0]).T / NUDGE
        return -second @ expected[0] - (missing + missing.T) / 2, first @ expected[0]

    def bends(self, part: slice) -> np.ndarray:
        """The second derivatives, by this part of theta, of the score by all of it."""
        population = self._problem.population
        nudges = BEND_NUDGE * np.eye(population.size)[part]
        i, j = np.tril_indices(len(nudges))
        steps = (nudges[i] + nudges[j]) / 2
        thetas = self._theta + np.vstack([np.zeros(population.size), steps, -steps])
        scores = np.einsum("tps,ts->tp", population.slopes(thetas), self._expected(thetas))
        along = (scores[1:].reshape(2, len(i), -1) - scores[0]).sum(axis=0) / BEND_NUDGE**2
        found, own = np.zeros((len(nudges), len(nudges), population.size)), along[i == j]
        crossed = 2 * along - (own[i] + own[j]) / 2
        for rows, columns in ((i, j), (j, i)):
            found[rows[:, None], columns[:, None], population.moving] = crossed
        return found
