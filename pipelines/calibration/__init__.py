"""Mending probabilities that are off: one map for every shape of item, and its fit."""

from .fitting import fit
from .mapping import Calibration, load

__all__ = ["Calibration", "fit", "load"]
