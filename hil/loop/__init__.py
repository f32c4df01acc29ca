"""The closed loop: read, step the controller, check and clamp, send, and only then record."""

from hil.loop.interface import ControllerFaultError, Limits, Plant, Reading
from hil.loop.stopping import AbortedError, StopRequests
from hil.loop.ticking import Loop

__all__ = ["AbortedError", "ControllerFaultError", "Limits", "Loop", "Plant", "Reading", "StopRequests"]
