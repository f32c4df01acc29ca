"""Choose who does the runs."""

from contextlib import AbstractContextManager, closing
from pathlib import Path

from hil.campaign.local import LocalCrew, cores
from hil.campaign.on_rig import rig_crew
from hil.campaign.trials import Crew


def open_crew(*, jobs: int | None, rig: Path | None, folder: Path) -> AbstractContextManager[Crew]:
    """`folder` is where a rig's runs are kept."""
    if rig:
        return rig_crew(rig, folder)
    return closing(LocalCrew(jobs or cores()))
