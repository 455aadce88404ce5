"""Risk-aware dispatch of several periods, joined by ramps, storage and the CVaR of their total shortfall."""

from collections.abc import Mapping

import torch

from diffopf.backends.native.placement import HOST_LIMIT
from diffopf.checks.intervals import POSITIVE
from diffopf.checks.numbers import Numbers, as_array, require_range
from diffopf.checks.tracing import uncompiled, values_of
from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.model import Floats, Grid
from diffopf.grid.notices import listed
from diffopf.grid.reserves import Reserves
from diffopf.grid.storage import Storage
from diffopf.layer.base import Constraints, Layer, Outages
from diffopf.layer.results.dispatch import Dispatch
from diffopf.wind.farms import WindFarms

# Charging and discharging at once below this many MW is the solver's rounding.
_CYCLING_NOISE = 1e-5


class MultiPeriodLayer(Layer):
    """``DispatchLayer`` over T periods at once. A scenario is a whole path, and the risk is that of its sum.

    It takes the options of ``DispatchLayer``; ``constraints`` get expressions with a first axis of periods.

    Args:
        storage: the stores; the grid's own by default.
        period_hours: the length of a period, or of each [T].
        cost_hours: for how many hours a period's costs count, or each one's [T]; ``period_hours`` by default.
    """

    def __init__(
        self,
        grid: Grid,
        farms: WindFarms | None = None,
        backend: str = "auto",
        smoothing: float = 0.0,
        *,
        storage: Storage | None = None,
        period_hours: Numbers = 1.0,
        cost_hours: Numbers | None = None,
        shed_price: float | None = None,
        on_failure: str = "raise",
        constraints: Constraints | None = None,
        outages: Outages = None,
        host_limit: float = HOST_LIMIT,
        fused: bool = False,
        reserves: Reserves | None = None,
    ) -> None:
        if not isinstance(storage, Storage | None):
            raise InputError(f"storage must be a Storage, but is a {type(storage).__name__}.")
        lengths = _hours("period_hours", period_hours)
        weights = lengths if cost_hours is None else _hours("cost_hours", cost_hours)
        if 1 < lengths.size != weights.size > 1:
            raise InputError(f"period_hours has {len(lengths)} periods, but cost_hours has {len(weights)}.")
        storage = storage or getattr(grid, "storage", None)
        options = shed_price, on_failure, constraints, outages, host_limit, fused, reserves
        super().__init__(grid, farms, backend, smoothing, *options, storage, lengths, weights)
        if storage is not None:
            _warn_of_overfull_start(storage, lengths.flat[0])

    @property
    def storage(self) -> Storage | None:
        """A read-only copy, taken when the layer was made."""
        return self._system.storage

    def forward(
        self,
        scenarios: Numbers | None = None,
        *,
        parameters: Mapping[str, Numbers] | None = None,
        **arguments: Numbers | None,
    ) -> Dispatch:
        """Dispatch a batch under ``scenarios`` [..., S, T, K] in MW.

        The arguments are those of ``DispatchLayer``, with an axis of periods before that of the elements,
        and those of ramps and stores. The manual's table of arguments lists them all.
        """
        dispatch = self._dispatch({"scenarios": scenarios, "parameters": parameters, **arguments})
        _warn_of_cycling(dispatch)
        _warn_of_unused_totals(dispatch)
        return dispatch


def _hours(name: str, value: Numbers) -> Floats:
    hours = as_array(name, value)
    if hours.ndim > 1 or hours.size == 0:
        raise InputError(
            f"{name} must be one number or one for each period, but has shape {list(hours.shape)}."
        )
    require_range(name, torch.from_numpy(hours), POSITIVE)
    return hours


def _warn_of_overfull_start(storage: Storage, hours: float) -> None:
    """Other tools' files may start a store so, which is why it is not refused."""
    left = storage.initial_energy * (1 - storage.standing_loss) ** hours
    if (overfull := left > storage.energy * (1 + 1e-6)).any():
        store = overfull.argmax()
        warn(
            f"{storage.name[store]} starts with {storage.initial_energy[store]:,g} MWh but holds only "
            f"{storage.energy[store]:,g} MWh, so it must deliver the rest in the first period. "
            "Check that initial_energy is in MWh."
        )


@uncompiled
def _warn_of_unused_totals(dispatch: Dispatch) -> None:
    if (totals := dispatch.grid.totals) is not None and dispatch.total is None:
        warn(
            f"{dispatch.grid.name}: the limits on sums over the file's {len(totals.rate):,} periods are left "
            f"out ({listed(totals.name)}). They hold when exactly those periods are solved: with --periods "
            "all, or with grid.timeline.arguments."
        )


@uncompiled
def _warn_of_cycling(dispatch: Dispatch) -> None:
    if dispatch.storage is None or dispatch.charge is None or dispatch.discharge is None:
        return
    both = values_of(dispatch.charge).minimum(values_of(dispatch.discharge))
    if not (both > _CYCLING_NOISE).any():
        return
    by_store = (both * both.new_tensor(dispatch.period_hours)[:, None]).flatten(0, -2).sum(0)
    share = " over the batch" if dispatch.status.numel() > 1 else ""
    warn(
        f"Storage charges and discharges at once, {by_store.sum():,.4g} MWh{share}, most of it in "
        f"{dispatch.storage.name[int(by_store.argmax())]}. Wasting energy pays here, as at negative prices. "
        "A real store cannot do both: check the prices, or give it a discharge_cost."
    )
