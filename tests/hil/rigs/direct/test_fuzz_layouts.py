"""Spoilt layouts and register maps, and spoilt frames in those that are accepted."""

from types import SimpleNamespace

import numpy as np
from pydantic import ValidationError

from hil.common.errors import InputError
from hil.rigs.direct.keys import PlainKeys, UdpKeys
from hil.rigs.direct.layout import Fields, layout_of
from hil.rigs.direct.plain import framed, plain_channel
from hil.rigs.direct.stream import Batch, SequenceFilter
from hil.rigs.modbus.keys import MapKeys
from hil.rigs.modbus.register_map import map_of
from tests.fuzzing import NUMBERS, fuzz

GROUPS = {"voltages": ("a", "b"), "delivered": ("q",), "setpoints": ("s",)}
FIELDS = {
    "from_rig": [
        {"field": "constant", "type": "uint8", "value": 72},
        {"field": "counter", "type": "uint16", "byte_order": "big"},
        {"field": "skip", "count": 2},
        {"field": "time", "type": "float64"},
        {"field": "echo", "type": "int64"},
        *("alarm", "voltages", "delivered"),
    ],
    "to_rig": ["counter", {"field": "setpoints", "type": "int16", "count": 1}, {"field": "constant", "value": 1.5}],
}
LAYOUTS = [
    (UdpKeys, FIELDS),
    (UdpKeys, {"format": "villas.binary", "from_rig": ["time", "voltages", "delivered"], "to_rig": ["setpoints"]}),
    (PlainKeys, FIELDS | {"start_byte": 2, "end_byte": 3, "escape_byte": 27}),
    (PlainKeys, FIELDS | {"start_byte": 2}),
    (PlainKeys, {"end_byte": 0, "type": "int16", "from_rig": ["voltages", "delivered"], "to_rig": ["setpoints"]}),
]
REGISTER_MAP = {
    "max_gap": 2,
    "from_rig": [
        {"field": "counter", "address": 0},
        {"field": "voltages", "address": 4, "type": "uint16", "scale": 0.0001, "step": 2, "missing": 65535},
        {"field": "delivered", "count": 1, "offset": 1.0, "word_order": "low-first", "missing": -1},
        *("echo", "time"),
    ],
    "to_rig": [{"field": "counter", "address": 0, "unit_id": 2}, {"field": "setpoints", "address": 9, "scale": 0.1}],
}


def laid_out(lay_out, kind, table):
    try:
        return lay_out(kind.model_validate(table), GROUPS)
    except (ValidationError, ValueError) as error:  # The link's table turns both into lines of an `InputError`.
        raise InputError(str(error)) from error


def test_fuzz_layouts():
    def attempt(change):
        kind, table = change.choice(LAYOUTS)
        layout = laid_out(layout_of, kind, change.choice([table, change.tree(table, FIELDS, null=False)]))
        codec, sent = layout.from_rig, []
        layout.to_rig.pack(Fields(np.array([change.choice(NUMBERS)], float), counter=2**32))
        for counter in range(8):
            packet = codec.pack(Fields(np.ones(3), counter, counter / 10, counter))
            packet = framed(layout.keys, packet) if kind is PlainKeys else packet
            sent.append(change.bytes(packet) if change.random() < 0.3 else packet)
        batches = [Batch([packet], []) for packet in sent]
        if kind is PlainKeys:
            arriving = (chunk for packet in sent for chunk in (packet, b""))
            channel = plain_channel(SimpleNamespace(address="line", read=lambda _: next(arriving, b"")), layout)
            batches = [channel.receive(0) for _ in sent]
        newest = SequenceFilter(codec, codec.modulus("counter") if codec.has("counter") else None)
        assert all(len(fields.values) == 3 for batch in batches for fields in newest.take(batch))

    fuzz(attempt, 200)


def test_fuzz_register_maps():
    def attempt(change):
        found = laid_out(map_of, MapKeys, change.tree(REGISTER_MAP, null=False))
        image = found.from_rig.blank_image()
        for request in found.from_rig.requests:
            assert request.count <= 125
            image[request.bank][request.span] = np.frombuffer(change.randbytes(2 * request.count), np.uint16)
        assert len(found.from_rig.decode(image).values) == 3
        found.to_rig.encode(Fields(np.array([change.choice(NUMBERS)], float), 2**32), found.to_rig.blank_image())

    fuzz(attempt, 100)
