"""Phase models, their tilings, and the gauge fix."""

from ep_service.motion.circular import Circular, largest_axis_lt_s
from ep_service.motion.model import LIGHT_M_S, Floats, Model, Track
from ep_service.motion.polynomial import Polynomial

__all__ = ["LIGHT_M_S", "Circular", "Floats", "Model", "Polynomial", "Track", "largest_axis_lt_s"]
