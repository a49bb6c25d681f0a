"""A bounded least-squares fit with honest error bars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from px3ctl.config.calibration import Curve, Estimate
from px3ctl.physics.grid import Floats


@dataclass(frozen=True)
class Guess:
    start: float
    lowest: float
    highest: float
    spread: float = np.inf
    """One standard error of the starting value, as known before any measurement."""
    unit: float = 1.0
    """The parameter's usual size, where that is far from 1."""


@dataclass(frozen=True)
class FitResult:
    values: Floats
    errors: Floats
    """Standard errors, which grow where the model fits badly."""
    at_bound: NDArray[np.bool_]
    chi_square: float
    """Reduced."""

    def estimates(self) -> list[Estimate]:
        pairs = zip(self.values.tolist(), self.errors.tolist(), strict=True)
        return [Estimate(value=value, uncertainty=error) for value, error in pairs]


def fit(residuals: Callable[[Floats], Floats], guesses: Sequence[Guess]) -> FitResult:
    """Minimise the residuals, each of which is given in its own standard errors."""
    *columns, unit = np.array([astuple(guess) for guess in guesses]).T
    start, lowest, highest, spread = columns / unit

    def with_priors(scaled: Floats) -> Floats:
        return np.concatenate([residuals(scaled * unit), (scaled - start) / spread])

    # The soft loss keeps a few points that the model cannot describe from steering the rest.
    found = least_squares(
        with_priors, start, bounds=(lowest, highest), loss="soft_l1", f_scale=3, x_scale="jac", ftol=1e-5
    )
    misfit = found.fun[: -start.size]
    chi_square = float(misfit @ misfit) / max(misfit.size - start.size, 1)
    # A parameter that the data do not fix gets the width of its bounds as its error.
    information = found.jac.T @ found.jac + np.diag((highest - lowest) ** -2.0)
    errors = np.sqrt(np.diag(np.linalg.inv(information)) * max(chi_square, 1))
    # The solver only approaches a bound, so nearly there is there.
    near_lowest = found.x - lowest < 0.02 * (start - lowest)
    near_highest = highest - found.x < 0.02 * (highest - start)
    return FitResult(found.x * unit, errors * unit, near_lowest | near_highest, chi_square)


def curve(x: Floats, measured: Floats, uncertainty: Floats, fitted: Floats) -> Curve:
    rows = np.array([x, measured, uncertainty, fitted])
    x, measured, uncertainty, fitted = rows[:, np.isfinite(rows).all(axis=0)].tolist()
    return Curve.model_validate({"x": x, "measured": measured, "uncertainty": uncertainty, "fitted": fitted})
