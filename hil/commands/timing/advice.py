"""What to try next, from the figures and from the PC's settings."""

import os
import platform
from collections.abc import Iterator
from pathlib import Path

from hil.commands.timing.analysis import HostInfo, Stage
from hil.run import Job

# A part of the tick gets advice once its 99th percentile takes this share of the period.
_NOTABLE_SHARE = 0.1


def host_info(job: Job, load: int, priority: int | None, granted: dict[str, str]) -> HostInfo:
    link = job.binding.rig.file.link if job.binding else None
    lines = [getattr(each, "gateway", None) or each for each in link.members()] if link else []
    line = next((each for each in lines if hasattr(each, "baud")), None)
    baud = getattr(line, "baud", None)
    port = Path(getattr(line, "port", "")).resolve().name if baud else ""
    timer = _text(Path("/sys/bus/usb-serial/devices", port, "latency_timer"))
    governors = {_text(path) for path in Path("/sys/devices/system/cpu").glob("cpu*/cpufreq/scaling_governor")}
    return HostInfo(
        system=platform.system(),
        cores=os.cpu_count(),
        governors=tuple(sorted(governors - {""})),
        virtual="hypervisor" in _text(Path("/proc/cpuinfo")).split(),
        load=load,
        priority=priority,
        granted=tuple(granted.items()),
        link=link.kind if link else "software",
        baud=baud,
        latency_timer_ms=int(timer) if timer.isdecimal() else None,
    )


def advise(host: Stage, link: Stage, loop: Stage, info: HostInfo, period_s: float, allowed: float) -> Iterator[str]:
    notable_us = _NOTABLE_SHARE * period_s * 1e6
    for request, outcome in info.granted:
        if outcome != "granted":
            remedy = " Raise rtprio and memlock in /etc/security/limits.conf, and log in again."
            helps = request != "cpu" and info.system == "Linux"
            yield f"The request for {request} was {outcome}.{remedy if helps else ''}"
    if any(stage.missed_by["host"] or _p99_us(stage, "late") > notable_us for stage in (host, loop)):
        yield from _host_advice(info)
    parts_us = {"link": _p99_us(link, "link"), "plant": _p99_us(link, "plant"), "compute": _p99_us(loop, "compute")}
    part = max(parts_us, key=parts_us.__getitem__)
    if parts_us[part] > notable_us:
        who = "controller" if part == "compute" else part
        yield f"The {who} takes the most, {parts_us[part] / 1e3:.3g} ms at p99: {_remedy(part, info)}."
    if loop.missed_by["controller"]:
        yield "The controller overran, which fails a run. Move one-off work from its step to its constructor."
    if (info.latency_timer_ms or 0) > 1:
        yield (
            f"The USB serial adapter holds bytes back for up to {info.latency_timer_ms} ms. "
            "Write 1 to its latency_timer, under /sys/bus/usb-serial/devices."
        )
    elif info.baud and info.system == "Windows":
        yield "On an FTDI adapter, set the latency timer to 1 ms in the port's advanced settings."
    # The rule of three: no miss in n ticks bounds the share by 3 / n, with 95 % confidence.
    if allowed and loop.ticks * allowed < 3:
        yield (
            f"{loop.ticks} ticks are too few to show that under {allowed * 100:g} % are missed. "
            f"Use --duration-s {3 / allowed * period_s:g} or more."
        )


def _host_advice(info: HostInfo) -> Iterator[str]:
    options = {"Linux": "--priority 80 --lock-memory", "Windows": "--priority 80"}.get(info.system)
    first = f"Try {options}, and close" if options and info.priority is None else "Close"
    yield f"The PC's wake-up latency is high. {first} other programs."
    if slow := [name for name in info.governors if name != "performance"]:
        yield f"The CPU governor is {slow[0]}. Run: cpupower frequency-set -g performance"
    if info.virtual:
        yield "This is a virtual machine, whose pauses no priority prevents. Use a physical PC or dedicated cores."
    if info.system == "Windows":
        yield "Choose the High performance power plan, exclude the runs' folder from virus scanning, and pause updates."


def _remedy(part: str, info: HostInfo) -> str:
    if part == "compute":
        return "measure fewer nodes (feeder.nodes), or use a lighter controller"
    if part == "plant":
        return "use a smaller feeder or a faster core" if info.link == "software" else "read and set fewer signals"
    if info.baud:
        return f"raise the baud rate from {info.baud}, or measure fewer nodes"
    return "measure fewer nodes, and keep other work off the PC and the network"


def _p99_us(stage: Stage, part: str) -> float:
    return stage.spreads[part].percentiles_us.get("p99", 0.0)


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        return ""
