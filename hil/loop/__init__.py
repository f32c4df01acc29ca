"""The closed loop: read, step the controller, check and clamp, send, and only then record."""

from hil.loop.guard import Guard, Limits
from hil.loop.injection import Injector
from hil.loop.interface import Plant, Reading
from hil.loop.stopping import StopRequests
from hil.loop.ticking import Loop
