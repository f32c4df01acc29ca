"""The `[controller]` table. To add a kind, write its class and list it here."""

from hil.plan.controllers.base import Aids, ControllerTable
from hil.plan.controllers.ours import (
    AdaptiveController,
    ModelBasedController,
    NoController,
    PaperController,
    VoltVarController,
)
from hil.plan.controllers.theirs import ExternalController, OwnController

CONTROLLERS: tuple[type[ControllerTable], ...] = (
    AdaptiveController,
    PaperController,
    ModelBasedController,
    VoltVarController,
    NoController,
    ExternalController,
)
