"""The one place where a study becomes layers, for users, for the commands and for learning."""

from dataclasses import dataclass, fields
from typing import Any

from diffopf.errors import InputError
from diffopf.grid.model import Bools, Grid
from diffopf.layer.dispatch import DispatchLayer
from diffopf.layer.multi_period import MultiPeriodLayer
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.study.horizon import Span
from diffopf.study.redispatch import Redispatch
from diffopf.wind.farms import WindFarms


@dataclass(frozen=True, eq=False)
class Setup:
    """All that layers are made from. A ``Study`` has each of these fields, and a case file only the grid."""

    grid: Grid
    farms: WindFarms | None = None
    shed_price: float | None = None
    outages: str | Bools | None = None
    redispatch: Redispatch | None = None

    @classmethod
    def of(cls, study: object) -> "Setup":
        return cls(**{field.name: getattr(study, field.name) for field in fields(cls)})

    def layer(self, span: Span, **options: Any) -> DispatchLayer | MultiPeriodLayer:
        """The layer that plans. If the periods are all alike, it takes any number of them."""
        options = {"shed_price": self.shed_price, "outages": self.outages, **options}
        if not span.is_joined:
            return DispatchLayer(self.grid, self.farms, **options)
        lengths = {"period_hours": span.hours, "cost_hours": span.cost_hours}
        lengths = {name: hours[:1] if len(set(hours)) == 1 else hours for name, hours in lengths.items()}
        return MultiPeriodLayer(self.grid, self.farms, **(lengths | options))

    def redispatch_layer(self, **options: Any) -> RedispatchLayer:
        if self.redispatch is None:
            raise InputError("The study does not say how generators move. Give it a [redispatch] table.")
        return RedispatchLayer(self.grid, self.farms, **(self.redispatch.options(self.grid) | options))
