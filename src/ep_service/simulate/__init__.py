"""Observations with a known pulsar in them. Phases are computed here, apart from the search's models."""

from ep_service.settings.simulation import Observation, Pulsar
from ep_service.simulate.files import simulate
from ep_service.simulate.pulses import add_pulsar, phase_turns, truth

__all__ = ["Observation", "Pulsar", "add_pulsar", "phase_turns", "simulate", "truth"]
