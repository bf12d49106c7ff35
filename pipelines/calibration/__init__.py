"""Correct miscalibrated probabilities: `fit` or `load` a `Calibration`, then apply it."""

from .fitting import fit
from .mapping import Calibration, load

__all__ = ["Calibration", "fit", "load"]
