"""Links on which a rig's model streams bare fields, with no gateway between."""

from hil.links.direct.client import DirectLink
from hil.links.direct.keys import LayoutKeys, PlainKeys, UdpKeys
from hil.links.direct.layout import Layout, layout_of
from hil.links.direct.plain import PlainChannel, plain_channel
from hil.links.direct.server import DirectServer
from hil.links.direct.stream import Stream
from hil.links.direct.udp import UdpChannel
