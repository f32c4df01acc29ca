"""The two small files of arrays beside a record: what the controller learnt, and the baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil.common.errors import InputError, shortened
from hil.common.output import replacing
from hil.common.run_files import BASELINES_FILE, LEARNT_FILE
from hil.common.signals import Floats

FORMAT = 1


@dataclass(frozen=True)
class Baselines:
    """What the software plant would have done otherwise, at some ticks of a run and under those ticks' noise.

    Attributes:
        tick: In rising order. Every other array has a row for each, NaN where the plant did not solve.
        v_uncontrolled_pu: With every setpoint at zero from the start.
        v_optimal_pu: At `q_optimal_kvar`, the best setpoints for the noise-free feeder with the run's own taps
            and active powers.
        estimate_error: The distance of the controller's sensitivities from the true ones, over the size of the
            true ones (Frobenius norms); NaN where the estimate was not noted.
    """

    tick: NDArray[np.int64]
    v_uncontrolled_pu: Floats
    v_optimal_pu: Floats
    q_optimal_kvar: Floats
    estimate_error: Floats


def save_baselines(folder: Path, baselines: Baselines) -> None:
    _save(folder / BASELINES_FILE, vars(baselines))


def load_baselines(folder: Path, ticks: int, nodes: int, ders: int) -> Baselines | None:
    """Raises `InputError` unless the file fits a run with so many ticks, nodes and DERs."""
    if not (path := folder / BASELINES_FILE).exists():
        return None
    widths = {"v_uncontrolled_pu": (nodes,), "v_optimal_pu": (nodes,), "q_optimal_kvar": (ders,), "estimate_error": ()}
    arrays = _load(path, ["tick", *widths])
    tick = arrays["tick"]
    if not (
        (tick.ndim, tick.dtype.kind) == (1, "i")
        and ((tick >= 0) & (tick < ticks)).all()
        and (tick[1:] > tick[:-1]).all()
        and all((arrays[name].shape, arrays[name].dtype.kind) == ((len(tick), *widths[name]), "f") for name in widths)
    ):
        raise InputError(f"{path}: is damaged, or belongs to another run: it does not fit the record beside it")
    return Baselines(tick, **{name: arrays[name] for name in widths})


def save_learnt(folder: Path, learnt: Mapping[str, Floats], nodes: Sequence[str], ders: Sequence[str]) -> None:
    _save(folder / LEARNT_FILE, {**learnt, "nodes": nodes, "ders": ders})


def load_learnt(path: Path, nodes: Sequence[str], ders: Sequence[str]) -> dict[str, Floats]:
    """Raises `InputError` unless the file was learnt on these very nodes and DERs."""
    arrays = _load(path, ("nodes", "ders"))
    for key, what, wanted in (("nodes", "node", nodes), ("ders", "DER", ders)):
        for saved, name in zip_longest(map(str, arrays.pop(key).ravel()), wanted, fillvalue="none"):
            if saved != name:
                raise InputError(f"{path}: was learnt with other {what}s: it has {saved} where this run has {name}")
    return arrays


def _save(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    named: dict[str, Any] = {"format": FORMAT, **arrays}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **named)


def _load(path: Path, needed: Sequence[str]) -> dict[str, NDArray[Any]]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in (*stored, *needed)}
        found = int(arrays["format"])
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except Exception as error:  # The readers of zip files and of arrays raise a dozen kinds between them.
        raise InputError(f"{path}: is not a file that a run saved: {shortened(str(error), 200)}") from error
    if found > FORMAT:
        raise InputError(f"{path}: has format {found}; upgrade feeder-hil to read it")
    return arrays
