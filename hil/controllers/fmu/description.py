"""What an FMU's file says of itself. Reading it runs none of the FMU's code."""

import itertools
import math
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hil.common.errors import InputError, join_names, printable, suggest

REAL_TYPES = ("Real", "Float32", "Float64")
MAX_MEMBERS, MAX_UNPACKED_BYTES, MAX_DESCRIPTION_BYTES = 100_000, 4 * 2**30, 64 * 2**20
MAX_VARIABLES = 1_000_000

_DESCRIPTION = "modelDescription.xml"


@dataclass(frozen=True)
class Variable:
    """A scalar variable, or the element at `offset` of an FMI 3 array that has `size` elements."""

    name: str
    reference: int
    type: str
    causality: str
    unit: str
    size: int = 1
    offset: int = 0


@dataclass(frozen=True)
class Description:
    variables: Mapping[str, Variable]
    fixed_step_s: float | None

    def find(self, name: str, causalities: Collection[str]) -> Variable:
        """Raises `ValueError` unless the FMU has this variable, with one of these causalities."""
        wanted = " or ".join(causalities)
        if (variable := self.variables.get(name)) is None:
            known = [each.name for each in self.variables.values() if each.causality in causalities]
            hint = suggest(name, known) or f"; it has {printable(join_names(known)) or 'none'}"
            raise ValueError(f"the FMU has no {wanted} {name!r}{hint}")
        if variable.causality not in causalities:
            raise ValueError(f"{name!r} is no {wanted} of the FMU: its causality is {variable.causality!r}")
        return variable


def read_description(path: Path) -> Description:
    """Raises `InputError` unless this is a co-simulation FMU that this PC can run."""
    try:
        import fmpy
    except ImportError as error:
        raise InputError('an FMU needs FMPy; in a clone of feeder-hil, run: pip install ".[fmu]"') from error
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            _require_size(path, archive)
        # Many exporters break a rule of the standard's schema and still run.
        model = fmpy.read_model_description(path, validate=False)
        count = sum(math.prod(max(length, 1) for length in each.shape or ()) for each in model.modelVariables)
        step_s = float((model.coSimulation and model.coSimulation.fixedInternalStepSize) or 0)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except Exception as error:  # FMPy raises plain `Exception`.
        raise InputError(f"{path}: is no FMU that can be read: {printable(str(error))}") from error
    if model.fmiVersion.startswith("1"):
        raise InputError(f"{path}: is an FMU of FMI 1; export it for FMI 2 or 3")
    if model.coSimulation is None:
        raise InputError(f"{path}: is not a co-simulation FMU; export it for co-simulation, which includes a solver")
    platform = fmpy.platform if model.fmiVersion == "2.0" else fmpy.platform_tuple
    library = f"binaries/{platform}/{model.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if library not in members:
        raise InputError(f"{path}: {printable(_why_no_library(library, platform, members))}")
    if count > MAX_VARIABLES:
        raise InputError(f"{path}: has more than the limit of {MAX_VARIABLES:,} variables and elements of arrays")
    if not 0 <= step_s < math.inf:
        raise InputError(f"{path}: states a fixed step of {step_s:g} s, which cannot be")
    variables = {each.name: each for variable in model.modelVariables for each in _elements(variable)}
    return Description(variables, step_s or None)


def _require_size(path: Path, archive: zipfile.ZipFile) -> None:
    """Go by the sizes that the archive states, beyond which Python unpacks nothing."""
    members = archive.infolist()
    if len(members) > MAX_MEMBERS:
        raise InputError(f"{path}: holds more than the limit of {MAX_MEMBERS:,} files")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GiB")
    if archive.getinfo(_DESCRIPTION).file_size > MAX_DESCRIPTION_BYTES:
        raise InputError(f"{path}: its {_DESCRIPTION} is larger than the limit of {MAX_DESCRIPTION_BYTES // 2**20} MiB")


def _why_no_library(library: str, platform: str, members: Collection[str]) -> str:
    paths = (member.split("/") for member in members)
    built_for = sorted({parts[1] for parts in paths if parts[0] == "binaries" and len(parts) > 2 and parts[-1]})
    if platform in built_for:
        return f"lacks its library, {library}"
    if not built_for:
        return f"has no compiled code; export it with binaries for {platform}, or compile its sources"
    return f"was built for another platform, {join_names(built_for)}; export it for {platform}, which this PC needs"


def _elements(variable: Any) -> Iterator[Variable]:
    """An array's elements are named as FMI 2 exporters name them, "v[1]" or "k[1,2]", so one plan serves both."""
    unit = variable.unit or getattr(variable.declaredType, "unit", None) or ""
    shape = variable.shape or ()
    for offset, place in enumerate(itertools.product(*(range(1, length + 1) for length in shape))):
        name = f"{variable.name}[{','.join(map(str, place))}]" if place else variable.name
        yield Variable(name, variable.valueReference, variable.type, variable.causality, unit, math.prod(shape), offset)
