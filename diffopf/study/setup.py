"""The one place where a study becomes layers, for users, for the commands and for learning."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.model import Bools, Grid
from diffopf.grid.reserves import Reserves
from diffopf.layer.base import Layer
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.multi_period import MultiPeriodLayer
from diffopf.layer.parameters import TWO_STAGE
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.layer.two_stage.layer import TwoStageLayer
from diffopf.study.horizon import Span
from diffopf.study.redispatch import Redispatch
from diffopf.wind.farms import WindFarms

# Why a plan that foresees real time takes none of these settings.
_NOT_IN_TWO_STAGES = {
    "mu": "minimizes the risk of the whole cost, so there is nothing to weight. Use beta and mean_weight",
    "budget": "minimizes the risk of the whole cost, so there is nothing to bound. Use beta and mean_weight",
    "price": "covers a shortfall by redispatch, not at the farms' prices",
    "headroom": "chooses by itself what each generator holds back",
    "smoothing": "is always solved exactly",
    "shed_price": "sheds load only in real time, at the price in [redispatch]",
    **dict.fromkeys(("day", "days", "periods", "joined"), "has one period"),
}


def refuse_in_two_stages(settings: Iterable[str]) -> None:
    for name in filter(_NOT_IN_TWO_STAGES.__contains__, settings):
        raise InputError(f"{name} does not apply to a two-stage plan, which {_NOT_IN_TWO_STAGES[name]}.")


def for_two_stages(call: Mapping[str, Any]) -> dict[str, Any]:
    """A study's call without the weight on risk and the shortfall prices."""
    return {name: value for name, value in call.items() if name in TWO_STAGE}


@dataclass(frozen=True, eq=False)
class Setup:
    """All that layers are made from. A ``Study`` has each of these fields, and a case file only the grid."""

    grid: Grid
    farms: WindFarms | None = None
    shed_price: float | None = None
    outages: str | Bools | None = None
    redispatch: Redispatch | None = None
    reserves: Reserves | None = None

    @classmethod
    def of(cls, study: object) -> "Setup":
        return cls(**{field.name: getattr(study, field.name) for field in fields(cls)})

    def layer(self, span: Span, two_stage: bool = False, **options: Any) -> Layer:
        """The layer that plans. If the periods are all alike, it takes any number of them."""
        options = {"outages": self.outages, "reserves": self.reserves, **options}
        if two_stage:
            refuse_in_two_stages(["periods"] * span.is_joined)
            options = self.real_time_options() | options
            if self.reserves is not None and not isinstance(options["reach"], str):
                warn(
                    "A two-stage plan counts only on moves within the reserves that it buys, but is "
                    'settled by a redispatch that is not held to them. Set reach = "reserves" in '
                    "[redispatch], or use --redispatch reserves."
                )
            return TwoStageLayer(self.grid, self.farms, **options)
        options = {"shed_price": self.shed_price, **options}
        if not span.is_joined:
            return DispatchLayer(self.grid, self.farms, **options)
        lengths = {"period_hours": span.hours, "cost_hours": span.cost_hours}
        lengths = {name: hours[:1] if len(set(hours)) == 1 else hours for name, hours in lengths.items()}
        return MultiPeriodLayer(self.grid, self.farms, **(lengths | options))

    def redispatch_layer(self, **options: Any) -> RedispatchLayer:
        return RedispatchLayer(self.grid, self.farms, **(self.real_time_options() | options))

    def real_time_options(self) -> dict[str, Any]:
        if self.redispatch is None:
            raise InputError(
                "The study does not say how generators move. Give it a [redispatch] table, or use "
                "--redispatch MINUTES."
            )
        if self.redispatch.minutes is None and self.reserves is None:
            raise InputError(
                "Redispatch is held to the reserves, but the study buys none. Give it a [reserves] table, or "
                "take the case file's own with --reserves."
            )
        return self.redispatch.options(self.grid)
