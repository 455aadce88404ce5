"""The redispatch that a two-stage plan foresees."""

from typing import Any

from diffopf.grid.model import Grid
from diffopf.layer.real_time.recourse import Recourse
from diffopf.layer.real_time.redispatcher import Redispatcher
from diffopf.layer.real_time.settler import Settler
from diffopf.layer.redispatch import RedispatchLayer
from diffopf.wind.farms import WindFarms


class Foreseen(RedispatchLayer):
    """With reserves, a move stays within those as well as within its reach."""

    def __init__(
        self, grid: Grid, farms: WindFarms | None, has_reserves: bool, options: dict[str, Any]
    ) -> None:
        super().__init__(grid, farms, **options)
        if has_reserves:
            self._options["within_reserves"] = True
            self._solver = Redispatcher(**self._options)

    @property
    def recourse(self) -> Recourse:
        return self._solver.recourse

    def settler(self, may_trip: bool) -> Settler:
        """A generator that may trip can fall without having any reach."""
        return self._solver.settler_of_trips if may_trip else self._solver.settler
