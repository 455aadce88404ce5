"""Batteries, reservoirs and other stores of energy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from diffopf.checks.intervals import EFFICIENCY, FINITE, LOSS, NOT_NEGATIVE_OR_INFINITE, Interval
from diffopf.checks.numbers import bus_numbers, distinct_names, one_for_each
from diffopf.errors import InputError


class Storage:
    """Stores for a ``MultiPeriodLayer``. Each argument is one number for all stores, or one for each.

    With h hours in a period, a store's energy at the period's end is ``(1 - standing_loss)^h`` times that at
    its start, plus ``h (charge_efficiency charge - discharge / discharge_efficiency + inflow - spill)``.
    The arguments are kept as attributes, each an array with one entry for each store.

    Args:
        bus: each store's bus, by the case file's own number.
        power: the most it can discharge, in MW at the bus.
        energy: the most it can hold, in MWh; inf for no limit.
        charge_efficiency: the share of what it draws that is stored.
        discharge_efficiency: the share of what it releases that reaches the bus.
        standing_loss: the share of its energy that it loses in an hour.
        charge_power: the most it can draw, in MW at the bus; ``power`` by default.
        min_energy: the least it may hold, in MWh.
        initial_energy: MWh before the first period. None makes a store cyclic: it ends as it starts.
        charge_cost: $/MWh drawn.
        discharge_cost: $/MWh delivered.
        holding_cost: $/h for each MWh held.
        name: labels for tables and plots.
    """

    def __init__(
        self,
        bus: ArrayLike,
        power: ArrayLike,
        energy: ArrayLike,
        charge_efficiency: ArrayLike = 1.0,
        discharge_efficiency: ArrayLike = 1.0,
        standing_loss: ArrayLike = 0.0,
        *,
        charge_power: ArrayLike | None = None,
        min_energy: ArrayLike = 0.0,
        initial_energy: ArrayLike | Sequence[float | None] | None = None,
        charge_cost: ArrayLike = 0.0,
        discharge_cost: ArrayLike = 0.0,
        holding_cost: ArrayLike = 0.0,
        name: Sequence[str] | None = None,
    ) -> None:
        self.bus = bus_numbers(bus, "store")
        self.name = distinct_names(name, len(self), "store")

        def each(label: str, value: object, allowed: Interval | None) -> np.ndarray:
            return one_for_each(label, value, len(self), "store", allowed)

        self.power = each("power", power, NOT_NEGATIVE_OR_INFINITE)
        self.energy = each("energy", energy, NOT_NEGATIVE_OR_INFINITE)
        self.charge_efficiency = each("charge_efficiency", charge_efficiency, EFFICIENCY)
        self.discharge_efficiency = each("discharge_efficiency", discharge_efficiency, EFFICIENCY)
        self.standing_loss = each("standing_loss", standing_loss, LOSS)
        charge_power = power if charge_power is None else charge_power
        self.charge_power = each("charge_power", charge_power, NOT_NEGATIVE_OR_INFINITE)
        self.min_energy = each("min_energy", min_energy, Interval.parse("[-inf, inf)"))
        self.initial_energy = each("initial_energy", initial_energy, None)  # NaN where cyclic
        each("initial_energy", np.where(np.isnan(self.initial_energy), 0.0, self.initial_energy), FINITE)
        self.charge_cost = each("charge_cost", charge_cost, FINITE)
        self.discharge_cost = each("discharge_cost", discharge_cost, FINITE)
        self.holding_cost = each("holding_cost", holding_cost, FINITE)
        if (crossed := self.min_energy > self.energy).any():
            raise InputError(f"min_energy of {self.name[crossed.argmax()]} is above its energy. Lower it.")

    def __len__(self) -> int:
        return len(self.bus)

    def __repr__(self) -> str:
        return f"Storage(bus={self.bus.tolist()}, power={self.power.tolist()}, energy={self.energy.tolist()})"
