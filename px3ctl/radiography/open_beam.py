"""Where the detector sees the open beam, and how far that has drifted since the flats."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.processing.outliers import Image
from px3ctl.radiography.profile import Columns, Profile
from px3ctl.radiography.scope import Scope

DRIFT_WARNING = 0.02
_MAX_DRIFT = 0.15  # beyond this, what looks like open beam is more likely covered by the sample
_LEAST_HARDENING = 0.04  # of the absorbance; even water takes that much more from the low bin
_SIGMAS = 4
_SLIGHT = 0.005  # absorbance


@dataclass(frozen=True)
class OpenBeam:
    columns: Columns
    """None is set where matter covers them all."""
    change: Floats | None
    """Per bin, the counts in the sample frames over those in the flats."""
    drift: float | None
    """The relative change of both bins together."""
    brightest: float
    """The transmission of the columns that absorb least, covered or not."""

    @classmethod
    def find(cls, profile: Profile, flat: Image, sample: Image, covered: Columns, scope: Scope) -> OpenBeam:
        """From the counts as they were detected. Objects are known to lie in the `covered` columns."""
        columns = profile.brightest & ~covered
        rows = slice(*profile.rows)
        usable = np.isfinite(profile.transmission[:, rows][..., columns]).all(axis=0)
        before, after = (
            image[:, rows][..., columns].sum(axis=(1, 2), where=usable, dtype=float)
            for image in (flat, sample)
        )
        brightest = float(np.exp(-profile.floor))
        if not after.min() > 0:
            return cls(np.zeros_like(columns), None, None, brightest)
        drift = float(after.sum() / before.sum() - 1)
        noise = float(np.sqrt((profile.bin_noise[:, columns] ** 2).sum()) / columns.sum())
        if abs(drift) > _MAX_DRIFT or _is_matter(-np.log(after / before), noise, scope):
            return cls(np.zeros_like(columns), None, None, brightest)
        return cls(columns, after / before, drift, brightest)


def _is_matter(absorbance: Floats, noise: float, scope: Scope) -> bool:
    """A weaker source dims both bins alike, whereas matter takes more from one.

    Dead time upsets that, and the correction says by how much.
    """
    level = float(absorbance.mean())
    if level < _SIGMAS * noise:
        return False
    hardening = float(absorbance[0] - absorbance[1])
    of_drift = level * scope.correction.drift_hardening if scope.correction else 0.0
    if abs(hardening - of_drift) > _SIGMAS * noise + _LEAST_HARDENING * level + 0.5 * abs(of_drift):
        # Without a model, only the sign tells matter from the pile-up that a weaker source relieves.
        return scope.correction is not None or hardening > 0
    of_matter = level * scope.matter_hardening
    # A large loss goes to the likelier cause; a slight one is drift unless that is ruled out.
    margin = 0 if level > _SLIGHT else 3 * noise
    if scope.correction and abs(hardening - of_drift) > max(abs(hardening - of_matter), margin):
        return True
    # Where the noise hides the difference, matter that is known to be there is the likelier cause.
    return any(abs(level / known - 1) < 0.3 for known in scope.surroundings_absorbance if known > 0)
