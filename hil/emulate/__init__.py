"""The software plant, served as each kind of rig, so that a lab can rehearse."""

from hil.emulate.publishing import publish
from hil.emulate.rigs import Emulation, Options, emulate
