"""Fuzz a parser: give it spoilt copies of good examples, and accept only a value or one of its own errors.

Each input follows from its number alone. `docs/development/contributing.md` describes the long run.
"""

import copy
import io
import itertools
import math
import os
import random
import re
import signal
import time
import traceback
import zipfile
from contextlib import contextmanager, nullcontext, suppress

import psutil

from hil.common.errors import InputError

# What one input may take in a long run.
MOST_CPU_S, MOST_WAIT_S, MOST_GROWTH_MB, ADDRESS_SPACE_BYTES = 5, 60, 300, 8 * 2**30

NUMBERS = [0, 1, -1, 2, 3, 255, 65535, 65536, 10**6, 10**9, 2**31, 2**63 - 1, -(2**63), 10**30, 0.5, -0.5, 1e-9]
NUMBERS += [5e-324, 1e-300, 1e15, 1e300, 1.7e308, -1.7e308, math.inf, -math.inf, math.nan]
TEXTS = ["", *" *?.:{}[]()\\/\"'=,;%-@~#<&\n\t\0\x1bé²٣İ", "..", "{0}", "{bus!x}", "[z-a]", "x" * 300]
_TOKEN = re.compile(rb"[-+]?\d+(?:\.\d+)?(?:e-?\d+)?|\w+|\s+|.", re.DOTALL)


class Mutator(random.Random):
    """Each method returns its argument with a few changes."""

    def bytes(self, data):
        data = bytearray(data)
        for _ in self._changes():
            at, length = self.randrange(len(data) + 1), self.choice([1, 1, 2, 4, 8, 40])
            piece = data[at : at + length]
            extreme = self.choice([b"\0", b"\xff", b"\x7f", b"\x80"]) * len(piece)
            flipped = bytes(byte ^ 1 << self.randrange(8) for byte in piece[:1]) + piece[1:]
            data[at : at + length] = self.choice([flipped, flipped, extreme, self.randbytes(length), b"", piece * 2])
        return bytes(data[: self.randrange(len(data) + 1)] if self.random() < 0.05 else data)

    def text(self, data):
        """Change words, numbers and lines, and now and then the bytes or the encoding."""
        for _ in self._changes():
            by_line = self.random() < 0.25
            parts = (data.splitlines(keepends=True) if by_line else _TOKEN.findall(data)) or [b""]
            at = self.choice([at for at, part in enumerate(parts) if part.strip()] or [0])
            part, other = parts[at], self.choice(parts)
            number, odd = str(self.choice(NUMBERS)).encode(), self.choice(TEXTS).encode()
            choices = [b"", other, other + part, part * self.choice([2, 2, 2, 50])]
            if not by_line:
                choices += [odd, part + odd, number] + [number] * 6 * part[-1:].isdigit()
            parts[at] = self.choice(choices)
            data = b"".join(parts)
        if self.random() < 0.02:
            data = data.decode(errors="replace").encode(self.choice(["utf-16", "utf-16-be", "cp1252"]), "replace")
        return self.bytes(data) if self.random() < 0.05 else data

    def tree(self, data, *others, null=True):
        """Change the values and keys of parsed JSON or TOML. Parts of `others` may be grafted on."""
        data = copy.deepcopy(data)
        for _ in self._changes():
            if not (places := list(_places(data))):
                break
            # A wild number is the change that is most often accepted, and so reaches furthest.
            numbers = [(holder, key) for holder, key in places if type(holder[key]) in (int, float)]
            if numbers and self.random() < 0.35:
                holder, key = self.choice(numbers)
                holder[key] = self.choice(NUMBERS)
                continue
            # Each key is as likely as another, however long the list that holds it.
            kind = self.choice(sorted({_kind_of(place) for place in places}))
            holder, key = self.choice([place for place in places if _kind_of(place) == kind])
            donor, donor_key = self.choice(list(_places(self.choice([data, *others]))))
            action = self.random()
            if action < 0.15:
                del holder[key]
            elif action < 0.35 and isinstance(holder, list):
                holder.insert(key, copy.deepcopy(holder[key]))
            elif action < 0.35 and isinstance(donor, dict):
                holder[donor_key] = copy.deepcopy(donor[donor_key])
            elif action < 0.55:
                old = holder[key]
                holder[key] = copy.deepcopy(self.choice([donor[donor_key], [], {}, [old], True, None if null else ""]))
            elif isinstance(holder[key], str):
                changed = self.text(holder[key].encode()).decode(errors="replace")
                holder[key] = self.choice([changed, changed, self.choice(TEXTS)])
            else:
                holder[key] = self.choice(NUMBERS)
        return data

    def archive(self, data, change):
        """Change one member of a zip file with `change`, or else the file's own bytes."""
        if self.random() < 0.15:
            return self.bytes(data)
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
            chosen = self.choice(old.namelist())
            for name in old.namelist():
                new.writestr(name, change(old.read(name)) if name == chosen else old.read(name))
        return result.getvalue()

    def _changes(self):
        return range(self.choice([1, 1, 1, 1, 1, 1, 2, 2, 3, 6]))


def _kind_of(place):
    holder, key = place
    return key if isinstance(holder, dict) else f"an item of type {type(holder[key])}"


def _places(data):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        yield data, key
        yield from _places(value)


class RunawayError(BaseException):
    """An input has taken too much time or memory. No `except Exception` in a parser hides it."""


def fuzz(attempt, inputs, errors=InputError):
    """Call `attempt` with a `Mutator` for each input. It may return, or raise one of `errors` with a message."""
    long_s, first = float(os.environ.get("HIL_FUZZ_SECONDS", 0)), int(os.environ.get("HIL_FUZZ_FROM", 0))
    findings, accepted, refused, began_s = {}, 0, 0, _cpu_s()
    for number in itertools.count(first) if long_s else range(first, first + inputs):
        try:
            with _watched() if long_s else nullcontext():
                attempt(Mutator(number))
            accepted += 1
        except (Exception, RunawayError) as error:  # noqa: BLE001 - every kind is reported below.
            if isinstance(error, errors) and str(error):
                refused += 1
            elif (kind := (type(error), *traceback.extract_tb(error.__traceback__)[-1][:2])) not in findings:
                findings[kind] = f"input {number}: {''.join(traceback.format_exception(error, limit=-6, chain=False))}"
                print(findings[kind], flush=True)
        if long_s and number % 50 == 0 and _cpu_s() - began_s > long_s:
            break
    spent_s = _cpu_s() - began_s
    print(f"{number + 1 - first:,} inputs in {spent_s:.0f} s of CPU time: {accepted:,} accepted, {refused:,} refused")
    assert not findings, "\n".join(findings.values())
    # Otherwise the examples are themselves wrong, or the changes do not reach the parser.
    assert accepted
    assert refused


def _cpu_s():
    """Return the CPU time of this process and of its children, such as the engine's."""
    spent_s = time.process_time() + os.times().children_user + os.times().children_system
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            spent_s += sum(child.cpu_times()[:2])
    return spent_s


@contextmanager
def _watched():
    import resource  # The long run needs Linux.

    def give_up(*_):
        raise RunawayError("it takes too long")

    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE_BYTES, resource.getrlimit(resource.RLIMIT_AS)[1]))
    peak_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # The second timer is also that of pytest-timeout, whose limit on the whole test thereby ends.
    timers = {signal.ITIMER_PROF: (signal.SIGPROF, MOST_CPU_S), signal.ITIMER_REAL: (signal.SIGALRM, MOST_WAIT_S)}
    for timer, (number, most_s) in timers.items():
        signal.signal(number, give_up)
        signal.setitimer(timer, most_s)
    try:
        yield
    finally:
        for timer in timers:
            signal.setitimer(timer, 0)
        if (growth_mb := (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak_kb) / 1024) > MOST_GROWTH_MB:
            raise RunawayError(f"it takes {growth_mb:.0f} MB")
