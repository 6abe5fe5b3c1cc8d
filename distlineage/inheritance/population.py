"""The population's parameters as one vector, and their log-likelihood given all cells' rates.

theta = A's diagonal, b, the lower triangle of Omega's Cholesky factor, log noise, log noise_ratio

Given her mother's, a daughter's log rates are N(b + A (phi_mother - b), Omega). A root has no known
mother, so hers follow the law that many generations settle to: N(b, Sigma), where
Sigma[i, j] = Omega[i, j] / (1 - a[i] a[j]) and a is A's diagonal. That needs each a to be under 1.
Working with the Cholesky factor, whose diagonal is kept above zero, keeps Omega a covariance.

Both log densities are quadratic in (1, phi, phi_mother). So the rates of any number of cells enter
only through the summed outer products of that vector, the sufficient statistics, and their log
density is the product of those with a vector that depends on theta alone. Differentiating that one
vector, by finite differences, gives the score and the curvature for every draw of the rates.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distlineage.errors import InputError, listed
from distlineage.inheritance.kinetics import Kinetics
from distlineage.inheritance.settings import SAEM
from distlineage.settings import check_keys, is_number

MOST_INHERITED = 0.99
LEAST_SPREAD = 0.015  # of a log rate, given the others
NO_RATIO = -30.0  # the log of a proportional noise that is absent
DEFAULTS = {"inheritance": 0.5, "omega": 0.1, "noise": 1.0, "noise_ratio": 0.1}
NUDGE = 1e-4


class Population:
    """Which entries of theta are free, their limits, and the values given for the others."""

    def __init__(self, model: Kinetics, settings: SAEM, given: Mapping[str, Any]) -> None:
        self.rates, self.settings = list(model.rates), settings
        d = self.d = len(self.rates)
        self.triangle = np.tril_indices(d)
        self.inheritance, self.log_median = slice(0, d), slice(d, 2 * d)
        self.factor, self.noise = slice(2 * d, -2), slice(-2, None)
        self.size = 2 * d + len(self.triangle[0]) + 2
        self.diagonal = 2 * d + np.flatnonzero(self.triangle[0] == self.triangle[1])
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        self.low[:d], self.high[:d], self.low[self.diagonal] = 0, MOST_INHERITED, LEAST_SPREAD
        self.given = _nested(given)
        check_keys(self.given, [*model.constants, "median", *DEFAULTS], "[parameters]")
        self.constants = {
            name: _number(name, self.given.get(name, value), -np.inf if name != "delay" else 0)
            for name, value in model.constants.items()
        }
        self.typical, self.free = np.zeros(self.size), np.ones(self.size, bool)
        self._take_given(
            model, {**DEFAULTS, **(model.closed_form.defaults if model.closed_form else {})}
        )

    def _take_given(self, model: Kinetics, defaults: Mapping[str, Any]) -> None:
        inherited = np.isin(self.rates, self.rates if model.inherited is None else model.inherited)
        self.typical[self.inheritance] = inherited * defaults["inheritance"]
        self.typical[self.log_median] = np.log(list(model.rates.values()))
        self.typical[self.diagonal] = np.sqrt(defaults["omega"])
        self.free[self.inheritance] = inherited
        for rate, value in self._by_rate("inheritance").items():
            self._fix(rate, _number("inheritance", value, 0, MOST_INHERITED))
        for rate, value in self._by_rate("median").items():
            self._fix(self.d + rate, np.log(_number("median", value)))
        self._take_omega()
        kind = self.settings.noise
        for position, name, absent in (
            (-2, "noise", "proportional"),
            (-1, "noise_ratio", "additive"),
        ):
            if kind == absent and name in self.given:
                raise InputError(
                    f"{kind.title()} noise has no `{name}`. Remove it, or set `method.noise` to "
                    '"combined".'
                )
            self.typical[position] = np.log(_number(name, self.given.get(name, defaults[name])))
            self.free[position] = name not in self.given
            if kind == absent:
                self._fix(position, NO_RATIO)

    def _fix(self, position: int | np.ndarray, value: Any) -> None:
        self.typical[position], self.free[position] = value, False

    def _by_rate(self, name: str) -> dict[int, Any]:
        """A value may be one for all rates, a list, or a table of some."""
        value = self.given.get(name, {})
        if isinstance(value, Mapping):
            check_keys(value, self.rates, f"`parameters.{name}`")
            return {self.rates.index(rate): entry for rate, entry in value.items()}
        values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * self.d
        if len(values) != self.d:
            raise InputError(
                f"`{name}` has {len(values)} entries. Give one for each of {listed(self.rates)}."
            )
        return dict(enumerate(values))

    def _take_omega(self) -> None:
        (rows, columns), entries = self.triangle, np.arange(self.size)[self.factor]
        if self.settings.covariance == "diagonal":
            self._fix(entries[rows != columns], 0.0)
        given = self._as_rows(self._by_rate("omega"))
        if any(isinstance(row, list | tuple | np.ndarray) for row in given.values()):
            try:
                omega = np.array([given[rate] for rate in range(self.d)], float)
                if not np.allclose(omega, omega.T):
                    raise ValueError
                self._fix(entries, np.linalg.cholesky(omega)[self.triangle])
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"`omega` must be a symmetric, positive-definite {self.d} by {self.d} matrix."
                ) from None
            return
        for rate, value in given.items():
            if isinstance(value, Mapping):
                check_keys(value, [self.rates[rate]], f"`parameters.omega.{self.rates[rate]}`")
                value = value.get(self.rates[rate])
            self._fix(entries[(rows == rate) | (columns == rate)], 0.0)
            self._fix(self.diagonal[rate], np.sqrt(_number("omega", value)))

    def _as_rows(self, given: dict[int, Any]) -> dict[int, Any]:
        """Entries by name, as a result gives them, make a matrix if any is a covariance."""
        named = {
            frozenset((self.rates[row], other)): value
            for row, entries in given.items()
            if isinstance(entries, Mapping)
            for other, value in entries.items()
        }
        if all(len(pair) == 1 for pair in named):
            return given
        return {
            i: [named.get(frozenset((a, b)), np.nan) for b in self.rates]
            for i, a in enumerate(self.rates)
        }

    def unpack(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A's diagonal, b, Omega and the stationary Sigma, for any leading axes."""
        a, factor = theta[..., self.inheritance], np.zeros((*theta.shape[:-1], self.d, self.d))
        factor[..., self.triangle[0], self.triangle[1]] = theta[..., self.factor]
        omega = factor @ factor.mT
        return (
            a,
            theta[..., self.log_median],
            omega,
            omega / (1 - a[..., :, None] * a[..., None, :]),
        )

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """The vector whose product with the sufficient statistics is the rates' log density.

        Those are the summed outer products of (1, phi, phi_mother), for daughters and for roots.
        """
        a, b, omega, sigma = self.unpack(theta)
        maps = np.zeros((*theta.shape[:-1], 2, self.d, 1 + 2 * self.d))
        own = np.arange(self.d)
        maps[..., 0, :, 0], maps[..., 1, :, 0] = (a - 1) * b, -b
        maps[..., own, 1 + own], maps[..., 0, own, 1 + self.d + own] = 1, -a
        covariances = np.stack([omega, sigma], axis=-3)
        forms = maps.mT @ np.linalg.solve(covariances, maps)
        forms[..., 0, 0] += np.linalg.slogdet(covariances)[1]
        return -0.5 * forms.reshape(*theta.shape[:-1], -1)

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First and second derivatives of `natural` by all of theta but the noise."""
        count, nudges = self.size - 2, NUDGE * np.eye(self.size)[:-2]
        i, j = np.tril_indices(count)
        steps = nudges[i] + nudges[j]
        values = self.natural(
            theta + np.concatenate([np.zeros((1, self.size)), nudges, -nudges, steps, -steps])
        )
        centre, up, down, both_up, both_down = np.split(
            values, np.cumsum([1, count, count, len(i)])
        )
        bend = up + down - 2 * centre
        second = np.empty((count, count, centre.shape[1]))
        second[i, j] = second[j, i] = (both_up + both_down - 2 * centre - bend[i] - bend[j]) / (
            2 * NUDGE**2
        )
        return (up - down) / (2 * NUDGE), second

    def reported(self, theta: np.ndarray) -> dict[str, Any]:
        """Every quantity that a result names, for any leading axes."""
        a, b, omega, sigma = self.unpack(theta)
        named = {f"inheritance.{rate}": a[..., i] for i, rate in enumerate(self.rates)}
        named |= {f"median.{rate}": np.exp(b[..., i]) for i, rate in enumerate(self.rates)}
        for name, matrix in (("omega", omega), ("sigma", sigma)):
            for i, j in zip(*np.triu_indices(self.d), strict=True):
                if i == j or self.settings.covariance == "full":
                    named[f"{name}.{self.rates[i]}.{self.rates[j]}"] = matrix[..., i, j]
        if self.settings.noise != "proportional":
            named["noise"] = np.exp(theta[..., -2])
        if self.settings.noise != "additive":
            named["noise_ratio"] = np.exp(theta[..., -1])
        return named


def _nested(given: Mapping[str, Any]) -> dict[str, Any]:
    """`inheritance.g_m` is a table in TOML, and may be one dotted key in Python."""
    check_keys(given, given, "[parameters]")
    nested: dict[str, Any] = {}
    for key, value in given.items():
        name, _, rest = key.partition(".")
        known = nested.get(name) if isinstance(nested.get(name), dict) else {}
        nested[name] = _nested({**(known or {}), rest: value}) if rest else value
    return nested


def _number(name: str, value: Any, low: float = 1e-300, high: float = np.inf) -> float:
    if is_number(value) and low <= value <= high:
        return float(value)
    kind = f"from {low:g} to {high:g}" if high < np.inf else "above zero" if low >= 0 else "for it"
    raise InputError(
        f"Parameter `{name}` is {value!r}. Give a number {kind} to fix it, or leave it out; "
        "`saem` takes no priors."
    )
