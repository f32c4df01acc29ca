"""Whether a time series is of a size that suits what it multiplies. A forgotten `scale` is the usual cause if not."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from hil.common.toml.schema import Problem
from hil.plan.schema import Plan
from hil.plan.timeseries import Profile, Series

_OVERSIZED = 2.0  # No PV array is built this much larger than its inverter.
_IMPOSSIBLE = 10.0
_HIGH_MULTIPLIER = 5.0


def scale_problems(plan: Plan, series: Mapping[Profile, Series]) -> Iterator[Problem]:
    for at, der in enumerate(plan.der):
        if not (der.profile and der.kva and der.profile in series):
            continue
        if _peak(series[der.profile]) * abs(der.p_kw) > _IMPOSSIBLE * der.kva:
            text = _too_large(der.profile, series, f"p_kw = {der.p_kw:g}, far beyond kva = {der.kva:g}")
            yield Problem(("der", at, "profile"), text)


def scale_notes(plan: Plan, series: Mapping[Profile, Series]) -> Iterator[str]:
    if (profile := plan.feeder.load_profile) and _peak(series[profile]) > _HIGH_MULTIPLIER:
        yield _too_large(profile, series, "the model's load")
    for der in plan.der:
        if not der.profile:
            continue
        peak = _peak(series[der.profile])
        if der.kva and peak * abs(der.p_kw) > _OVERSIZED * der.kva:
            yield _too_large(der.profile, series, f"p_kw = {der.p_kw:g}, far beyond kva = {der.kva:g}")
        elif not der.kva and peak > _HIGH_MULTIPLIER and abs(der.p_kw) > 1:  # With p_kw = 1, the values are in kW.
            yield _too_large(der.profile, series, f"p_kw = {der.p_kw:g}")


def _peak(series: Series) -> float:
    return float(np.abs(series.values).max())


def _too_large(profile: Profile, series: Mapping[Profile, Series], base: str) -> str:
    cause = f"row {series[profile].peak_row} gives {_peak(series[profile]):g} times {base}"
    fix = "check the row, or set `scale` to 1 over the value that stands for full power, such as 0.001 for W/m2"
    return f"{Path(profile.file).name}: {cause}; {fix}"
