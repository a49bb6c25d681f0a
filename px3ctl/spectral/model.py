"""The model that element maps rest on."""

from __future__ import annotations

from px3ctl.config.calibration import ROUGH_FIT
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.pixirad import CountMode
from px3ctl.planning.basis import same_response
from px3ctl.planning.model import PhysicalModel


def map_model(experiment: Experiment, config: InstrumentConfig, mode: CountMode) -> PhysicalModel:
    """With a calibration's fit wherever that describes its counts.

    Its check of the CNR also fails when it has mistaken one of the sample's materials for another. That
    leaves the tube's and the detector's parameters sound, and maps need nothing else.
    """
    calibration = config.calibration
    if calibration and same_response(calibration, config) and calibration.reduced_chi_square <= ROUGH_FIT:
        return PhysicalModel(experiment, config, mode, basis="fit")
    return PhysicalModel(experiment, config, mode)
