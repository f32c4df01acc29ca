"""The small commands that set up a rig: `hil kit`, `emulate`, `gateway` and `keys`."""

import logging
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hil.commands.options import Assignments, PlanName, RigPath, Seed, command_line, one_scenario
from hil.common.errors import InputError, printable
from hil.common.interrupts import InterruptHandler


def kit(
    plan: PlanName,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write here. [default: kit-PLAN]")] = None,
    assignments: Assignments = None,
    via: Annotated[
        str | None, Option("--via", metavar="LINK", help="What carries the ticks: api or udp. [default: api]")
    ] = None,
    device: Annotated[
        str | None, Option("--device", metavar="NAME", help="As in HIL402, HIL606 or VHIL+. [default: HIL404]")
    ] = None,
    inputs: Annotated[
        str | None, Option("--inputs", metavar="KIND", help="With --via api: sources or scada. [default: sources]")
    ] = None,
    device_address: Annotated[str | None, Option(metavar="IP", help="With --via udp: the device's address.")] = None,
    pc_address: Annotated[str | None, Option(metavar="IP", help="With --via udp: this PC's address.")] = None,
) -> None:
    """Write the feeder's Typhoon model and its rig file. No such model has been opened in the Control Center yet."""
    from hil.rigs.typhoon.kit.writing import write_kit
    from hil.rigs.typhoon.model.options import NEVER_OPENED, ModelOptions

    flags = {"via": via and via.lower(), "device": device and device.upper(), "inputs": inputs and inputs.lower()}
    flags |= {"device_address": device_address, "pc_address": pc_address}
    given = {key: value for key, value in flags.items() if value is not None}
    options = ModelOptions(**given)
    scenario = one_scenario(plan, assignments)
    if scenario.plan.controller.on_rig:
        raise InputError(
            f"{scenario.path}: controller.kind: the kit's model takes its setpoints from the harness; "
            "write it with --set controller.kind=none, and then wire your controller to those inputs"
        )
    written = write_kit(scenario, out, options)
    print(f"Wrote the package to {written.folder}; start with its README.md")
    if written.model:
        print(f"The phasor model is {written.model}, with its rig.toml beside it.")
        for note in (NEVER_OPENED, *written.notes):
            print(f"Note: {note}")
        return
    refusals = [f"{scenario.path}: no phasor model: {reason}" for reason in written.refusals]
    # Without a flag of the model, the rest of the package may be all that is wanted.
    if given:
        raise InputError(*refusals)
    for refusal in refusals:
        print(f"Note: {printable(refusal)}")


def emulate(
    plan: PlanName,
    kind: Annotated[
        str, Option("--as", metavar="KIND", help="typhoon, zmq, serial, serial-plain, udp, modbus or sunspec.")
    ],
    write_rig: Annotated[Path, Option(metavar="FILE", help="The rig file, which appears once the emulator is ready.")],
    link: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="A key of the rig file's link, as in baud=115200.")
    ] = None,
    port: Annotated[str | None, Option(metavar="NAME", help="Serve on this serial port, in place of a pty.")] = None,
    latency_ms: Annotated[float, Option(min=0, max=60_000, help="The time of each call to the rig.")] = 0.0,
    fail: Annotated[
        list[str] | None,
        Option(
            metavar="HOW@S", help="A failure, as in read_analog_signals:hang@5 (Typhoon) or zeros@5 (Modbus, SunSpec)."
        ),
    ] = None,
    speed: Annotated[float, Option(min=0.01, max=100, help="Typhoon: be a Virtual HIL at this speed.")] = 1.0,
    mishap: Annotated[
        list[str] | None,
        Option(metavar="KIND[=NAMES][@S]", help="Play a lab mishap, as in frozen@5 or der-reversed=49. Repeatable."),
    ] = None,
    model: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Typhoon: build and run this .tse from hil kit. It runs the file's C, so trust it."
        ),
    ] = None,
    seed: Seed = None,
    assignments: Assignments = None,
    inverter: Annotated[
        list[str] | None,
        Option(metavar="DER", help="SunSpec: only this DER is an inverter, and a simulator has the rest. Repeatable."),
    ] = None,
    box: Annotated[
        list[str] | None,
        Option(metavar="KIND", help="Run this controller on the rig, as in volt-var. Repeat with KEY=VALUE for keys."),
    ] = None,
    no_enable: Annotated[bool, Option("--no-enable", help="The box has no enable input, and always acts.")] = False,
) -> None:
    """Serve a plan's software plant, or its Typhoon model, as a rig, until Ctrl-C."""
    from hil.plan.overrides import override, parse_assignments
    from hil.rigs.emulation.rig_file import publish
    from hil.rigs.emulation.serving import emulate
    from hil.rigs.emulation.setup import Options

    keys: dict[str, object] = {}
    override(keys, parse_assignments(link or []))
    options = Options(keys, port, latency_ms / 1e3, fail or (), speed, mishap or (), model, inverter or ())
    scenario = one_scenario(plan, assignments, seed)
    if box:
        from hil.run.emulated_box import BoxDevice, box_scenario

        table: dict[str, object] = {}
        override(table, parse_assignments([each if "=" in each else f"kind={each}" for each in box]))
        options = replace(options, box=partial(BoxDevice, box_scenario(scenario, table)), box_has_enable=not no_enable)
    elif no_enable:
        raise InputError("--no-enable is for the controller of --box")
    _log_to_terminal()
    with (
        InterruptHandler() as stop,
        emulate(scenario, kind, write_rig, options) as served,
        publish(served.rig_text, write_rig),
    ):
        command = command_line("run", plan, "--rig", write_rig)
        print(f"Serving {model or scenario.plan.name} as {kind}. Run: {command}", flush=True)
        if scenario.plan.models_instruments:
            print("Note: the emulator's meters and inverters are ideal; `hil run` adds the plan's.", flush=True)
        served.server.serve(lambda: bool(stop.number))


def gateway(rig: RigPath) -> None:
    """Run the Typhoon gateway alone, on the rig's PC, until Ctrl-C. It listens on the file's [link.gateway]."""
    from hil.links.server import FrameServer
    from hil.rigs.config.rig_file import load_rig
    from hil.rigs.lock import rig_lock
    from hil.rigs.typhoon.client.calls import require_client
    from hil.rigs.typhoon.config import TyphoonTable
    from hil.rigs.typhoon.device import TyphoonDevice

    links = load_rig(rig).file.link.members()
    tables = [link for link in links if isinstance(link, TyphoonTable) and link.gateway]
    if len(tables) > 1:
        raise InputError(
            f"{rig}: link: {len(tables)} links have a [link.gateway]; give this PC a copy in which one has"
        )
    if not (tables and (table := tables[0]).gateway):
        raise InputError(f'{rig}: link: needs kind = "typhoon", and a [link.gateway] that says where to listen')
    require_client(table.python)
    _log_to_terminal()
    with (
        rig_lock(table.control_center_lock_names(), "hil gateway"),
        closing(table.gateway.channel(listen=True)) as channel,
        closing(TyphoonDevice(table.settings())) as device,
        InterruptHandler() as stop,
    ):
        print(f"Serving {device.capabilities().description} on {table.identity()}", flush=True)
        FrameServer(channel, device).serve(lambda: bool(stop.number))


def keys(file: Annotated[Path, Argument(metavar="FILE")]) -> None:
    """Make the CURVE keys that ZeroMQ needs beyond this PC."""
    from hil.links.zeromq import write_keys

    write_keys(file)
    print(f'Wrote {file}. Keep it secret, copy it to both PCs, and write keys = "{file.name}" beside the address.')


def _log_to_terminal() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("hil").setLevel(logging.INFO)
