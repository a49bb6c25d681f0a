"""A bounded least-squares fit with honest error bars."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares

from px3ctl.config.calibration import Curve
from px3ctl.physics.grid import Floats

Guess = tuple[float, float, float]
"""Start, lowest and highest value."""


def fit(residuals: Callable[[Floats], Floats], guesses: Sequence[Guess]) -> tuple[Floats, Floats, float]:
    """Values, standard errors and reduced chi-square. The errors grow where the model fits badly."""
    start, lowest, highest = np.array(guesses).T
    # The soft loss keeps a few points that the model cannot describe from steering the rest.
    result = least_squares(
        residuals, start, bounds=(lowest, highest), loss="soft_l1", f_scale=3, x_scale="jac"
    )
    chi_square = float(result.fun @ result.fun) / max(result.fun.size - start.size, 1)
    # A parameter that the data do not fix gets the width of its bounds as its error.
    information = result.jac.T @ result.jac + np.diag((highest - lowest) ** -2.0)
    return result.x, np.sqrt(np.diag(np.linalg.inv(information)) * max(chi_square, 1)), chi_square


def curve(x: Floats, measured: Floats, uncertainty: Floats, fitted: Floats) -> Curve:
    rows = np.array([x, measured, uncertainty, fitted])
    x, measured, uncertainty, fitted = rows[:, np.isfinite(rows).all(axis=0)].tolist()
    return Curve.model_validate({"x": x, "measured": measured, "uncertainty": uncertainty, "fitted": fitted})
