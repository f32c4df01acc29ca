"""Put a simulation behind the emulated Control Center: the plan's software plant, or the model in a `.tse` file."""

import socket
from pathlib import Path
from typing import Any

from hil.common.errors import InputError, prefix_errors
from hil.common.signals import CLOSED, SOURCE
from hil.common.toml.reading import read_toml
from hil.common.toml.schema import normalise_choice
from hil.links.endpoints import split_address
from hil.rigs.config.rig_file import load_rig
from hil.rigs.direct.udp import UdpChannel
from hil.rigs.emulation.setup import EmulatorSetup, Server, free_port
from hil.rigs.typhoon.config import TyphoonTable
from hil.rigs.typhoon.emulator.compiled_model import CompiledModel
from hil.rigs.typhoon.emulator.control_center import ControlCenter
from hil.rigs.typhoon.emulator.model_device import Exchange, ModelDevice
from hil.rigs.typhoon.emulator.simulation import Simulation
from hil.rigs.typhoon.protocol import SOURCE_PHASES

_LOOPBACK = "127.0.0.1"


def serve_typhoon(emulator: EmulatorSetup) -> Server:
    model = emulator.options.model
    return _serve_model(emulator, model) if model else _serve_software_plant(emulator)


def _serve_software_plant(emulator: EmulatorSetup) -> Server:
    simulation = Simulation(
        emulator.device(always_on=bool(emulator.options.link.get("attach"))),
        contactors={mapping.signal for name, mapping in emulator.mappings.items() if name.startswith(f"{CLOSED}:")},
        sources={emulator.mappings[SOURCE].signal: SOURCE_PHASES},
        initial=emulator.base_values(),
        limits=emulator.limits,
        speed=emulator.options.speed,
        clock=emulator.clock,
    )
    center, keys = _open_control_center(emulator, simulation, "emulated.cpd")
    emulator.bind(TyphoonTable, **keys)
    return center


def _serve_model(emulator: EmulatorSetup, path: Path) -> Server:
    """Serve the model, under the rig file beside it with every address changed to loopback."""
    if emulator.options.mishaps:
        raise InputError("--mishap changes the software plant, so it cannot be used with --model")
    model = emulator.keep(CompiledModel(path))
    rig_path = path.with_name("rig.toml")
    if not rig_path.is_file():
        raise InputError(f"{rig_path}: is missing; --model needs the rig file that hil kit writes beside the model")
    load_rig(rig_path)
    rig = read_toml(rig_path)
    links = rig["link"] if isinstance(rig["link"], list) else [rig["link"]]
    by_kind = {normalise_choice(link["kind"]): link for link in links}
    needed = ["typhoon", "udp"] if model.program.sent or model.program.received else ["typhoon"]
    if len(links) != len(needed) or sorted(by_kind) != needed:
        raise InputError(f"{rig_path}: link: {path.name} needs just one {' link and one '.join(needed)} link")
    simulation = Simulation(
        ModelDevice(model, _open_exchange(emulator, model, by_kind["udp"], rig_path) if "udp" in needed else None),
        contactors=(),
        sources={},
        constants=model.sources,
        initial=model.defaults,
        limits={name: each.limits for name, each in model.program.scada_inputs.items()},
        speed=emulator.options.speed,
    )
    center, keys = _open_control_center(emulator, simulation, str(path.absolute()))
    api = by_kind["typhoon"]
    with prefix_errors(f"{rig_path}: link"):
        api |= TyphoonTable.resolve_paths(api, rig_path.parent)
    for key in ("host", "gateway", "model", "attach"):
        api.pop(key, None)
    api |= keys | dict(emulator.options.link)
    emulator.adopt(rig)
    return center


def _open_control_center(
    emulator: EmulatorSetup, simulation: Simulation, model: str
) -> tuple[ControlCenter, dict[str, Any]]:
    """Return the Control Center, and the keys of a link to it."""
    options, attach = emulator.options, bool(emulator.options.link.get("attach"))
    center = ControlCenter(simulation, latency_s=options.latency_s, failures=options.failures, running=attach)
    emulator.keep(center)
    keys = {"announcement_ports": str(center.announcement_port), "virtual": options.speed != 1}
    return center, keys | ({} if attach else {"model": model})


def _open_exchange(emulator: EmulatorSetup, model: CompiledModel, link: dict[str, Any], rig_path: Path) -> Exchange:
    """Exchange the datagrams on free loopback ports, whatever addresses the files give, and put those in the link."""
    if emulator.options.speed != 1:
        raise InputError("--speed plays Virtual HIL, which has no Ethernet Variable Exchange; use hil kit --via api")
    # The ports are about to be replaced, which would hide that the two files disagree.
    ends = (
        ("address", model.program.received, "local_receive_port"),
        ("listen", model.program.sent, "destination_port"),
    )
    for key, datagram, port_key in ends:
        if datagram and (port := datagram.block.text(port_key)) != str(split_address(link[key])[1]):
            raise datagram.block.error(f"is {port!r}, but {rig_path} has {key} = {link[key]!r}", port_key)
    link["listen"] = f"{_LOOPBACK}:{free_port(socket.SOCK_DGRAM)}"
    channel = emulator.keep(UdpChannel(f"{_LOOPBACK}:0", link["listen"]))
    link["address"] = channel.address
    return Exchange(model, channel)
