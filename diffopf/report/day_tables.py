"""A dispatch along time in formatted tables, and as a sheet of periods by farms and generators."""

import numpy as np
import pandas as pd

from diffopf.checks.warning import warn
from diffopf.grid.model import Floats
from diffopf.io.files import csv_text
from diffopf.layer.results.labelled import held, total_columns
from diffopf.report import measures, tables
from diffopf.report.findings import Findings, Periods
from diffopf.report.tables import Table, cut, number, table_of

_WHOLE_PERIODS, _FARM_COLUMNS, _KINDS = 100, 8, 20
_SPREADSHEET_COLUMNS = 16_384


def period_table(day: Periods, whole: bool) -> Table:
    dispatch, wind = day.dispatch, day.result("wind")
    columns = {"load": day.load, "generation": day.result("generation").sum(1)}
    if dispatch.storage is not None:
        columns["storage"] = (day.result("discharge") - day.result("charge")).sum(1)
    if (day.result("shed") > measures.POWER_NOISE).any():
        columns["shed"] = day.result("shed").sum(1)
    if dispatch.farms is not None:
        each = dict(zip((f"wind {name}" for name in dispatch.farms.name), wind.T, strict=True))
        columns |= each if whole or len(each) <= _FARM_COLUMNS else {"wind": wind.sum(1)}
    columns |= {name.replace("_", " "): day.result(name).sum(1) for name in held(dispatch)}
    note = "Power is in MW, LMP in $/MWh."
    if (cost := _hourly_cost(day)) is not None:
        columns["cost"], note = cost, "Power is in MW, cost (before any shortfall) in $/h, LMP in $/MWh."
    columns["top LMP"] = day.lmp.max(1)
    shown = len(day) if whole else min(len(day), _WHOLE_PERIODS)
    note += f" The first {shown} of {len(day):,} periods." if shown < len(day) else ""
    table = table_of(
        "Periods", {str(day.times.name or "period"): day.names, **columns}, range(shown), note, 1
    )
    for row, status in zip(table.rows, day.status, strict=False):
        row[2] = row[2] if status == "optimal" else status
    return table


def farm_table(day: Periods, findings: Findings, whole: bool) -> Table | None:
    if (farms := day.dispatch.farms) is None:
        return None
    committed = day.result("wind")
    columns = {"Committed MWh": day.energy(committed)}
    if (wind := findings.wind) is not None:
        if wind.forecast is not None:
            columns["Forecast MWh" if wind.is_forecast else "Mean MWh"] = day.energy(wind.forecast)
        if findings.hindsight is not None:
            columns["Actual MWh"] = day.energy(findings.hindsight.actual)
        if len(wind.scenarios) > 1:
            short = np.moveaxis((committed - wind.scenarios.numpy()).clip(0), 0, -1)
            columns["Mean shortfall MWh"] = day.energy(measures.mean_of(short, wind.probability))
    rows, note = cut(np.arange(len(farms)), columns["Committed MWh"], whole, "farms, those that commit most")
    return table_of("Wind farms", {"Farm": farms.name, "Bus": farms.bus, **columns}, rows, note, 1)


def generation_table(day: Periods, whole: bool) -> Table:
    output, available = day.result("generation"), day.used("p_max")
    most = output.shape[1] if whole else _KINDS
    groups = measures.generator_groups(day.dispatch.grid, day.energy(np.abs(output)), most)
    cells = []
    for name, chosen in groups.items():
        power = output[:, chosen].sum(1)
        figures = (day.energy(power), day.energy(available[:, chosen].sum(1)), power[day.ok].max())
        cells.append([name, f"{chosen.sum():,}", *(number(float(figure), 1) for figure in figures)])
    return Table("Generation", ["Generators", "Count", "Output MWh", "Available MWh", "Peak MW"], cells)


def store_table(day: Periods, whole: bool) -> Table | None:
    if (storage := day.dispatch.storage) is None:
        return None
    energy = day.result("energy")[day.ok]
    columns = {"Charged": day.energy(day.result("charge")), "Discharged": day.energy(day.result("discharge"))}
    if ((spilled := day.energy(day.result("spill"))) > measures.POWER_NOISE).any():
        columns["Spilled"] = spilled
    columns |= {"Lowest": energy.min(0), "Highest": energy.max(0), "At the end": energy[-1]}
    columns["Capacity"] = day.used("storage_energy").max(0)
    rows, note = cut(np.arange(len(storage)), columns["Discharged"], whole, "stores, those that deliver most")
    labels = {"Store": storage.name, "Bus": storage.bus}
    return table_of("Storage", {**labels, **columns}, rows, f"All in MWh. {note}".strip(), 1)


def price_table(day: Periods, whole: bool) -> Table:
    buses, lmp = day.dispatch.grid.buses, day.lmp
    mean, solved = day.energy(lmp) / day.hours[day.ok].sum(), lmp[day.ok]
    if np.ptp(solved, axis=1).max() < measures.PRICE_NOISE and not whole:
        low, high = (number(value, 3) for value in (solved.min(), solved.max()))
        return Table("Prices", [], [], f"The same at every bus, from {low} to {high} $/MWh.")
    rows, note = cut(
        np.arange(len(mean)), np.abs(mean - np.median(mean)), whole, "buses, farthest from the median"
    )
    if note:
        rows = rows[np.argsort(-mean[rows].round(6), kind="stable")]
        note = f"{note.removesuffix('.')} of {number(np.median(mean), 3)} $/MWh."
    columns = {"Mean LMP $/MWh": mean, "Lowest": solved.min(0), "Highest": solved.max(0)}
    return table_of("Prices", {"Bus": buses.number[buses.in_service], **columns}, rows, note, 3)


def line_table(day: Periods, whole: bool) -> Table:
    grid, price = day.dispatch.grid, day.result("line_price")
    count = day.along_time(measures.binding(day.dispatch))[day.ok].sum(0)
    mean, top = day.energy(price) / day.hours[day.ok].sum(), price[day.ok].max(0)
    rows, note = cut(np.flatnonzero(count), mean, whole, "lines, those with the highest mean price")
    columns = {"Periods binding": [f"{n:,}" for n in count], "Mean price $/MWh": mean, "Highest": top}
    if measures.at_angle_limit(day.dispatch).any():
        columns["Highest angle price $/h/rad"] = day.result("angle_price")[day.ok].max(0)
    note = note if len(rows) else "No line binds in any period."
    return table_of("Binding lines", measures.branch_labels(grid) | columns, rows, note, 3)


def total_table(day: Periods, whole: bool) -> Table | None:
    if (found := total_columns(day.dispatch)) is None:
        return None
    names, (least, most, total, price) = found.labels["limit"], found.results.values()
    rows, note = cut(np.arange(len(names)), np.abs(price), whole, "limits, those with the highest price")
    columns = {"Limit": names, "Sum": total, "At least": least, "At most": most, "Price $": price}
    note = f"In the grid file's units. The price is what a limit one unit higher would save. {note}"
    return table_of("Limits over all periods", columns, rows, note.strip(), 3)


def outage_table(day: Periods, whole: bool) -> Table | None:
    return tables.outage_table(day.dispatch, whole, str(day.times.name or "period").capitalize(), day.names)


def all_tables(findings: Findings, whole: bool) -> list[Table]:
    day = findings.periods
    assert day is not None
    makers = (generation_table, store_table, price_table, line_table, outage_table, total_table)
    found = [period_table(day, whole), farm_table(day, findings, whole), tables.reserve_table(day.dispatch)]
    found += [*(table(day, whole) for table in makers), *tables.money_tables(findings, whole)]
    return [table for table in found if table is not None]


def sheet(day: Periods) -> str:
    """CSV with a row for each period, and a column for each farm, generator in service and store."""
    dispatch, grid, units = day.dispatch, day.dispatch.grid, day.dispatch.grid.generators
    wind, output = day.result("wind"), day.result("generation")
    figures = {"hours": day.hours, "load MW": day.load, "generation MW": output.sum(1)}
    figures["wind MW"] = np.where(day.ok, wind.sum(1), np.nan)
    figures["shed MW"] = day.result("shed").sum(1)
    figures |= {"lowest LMP": day.lmp.min(1), "highest LMP": day.lmp.max(1)}
    figures |= {f"{name.replace('_', ' ')} MW": day.result(name).sum(1) for name in held(dispatch)}
    for way in ("up", "down") if dispatch.reserves is not None else ():
        for zone, price in enumerate(day.result(f"{way}_price").T, 1):
            figures[f"zone {zone} {way} reserve price"] = price
    for farm, name in enumerate(() if dispatch.farms is None else dispatch.farms.name):
        figures[f"farm {name} MW"] = wind[:, farm]
    for row in np.flatnonzero(units.in_service):
        kind = f", {units.kind[row]}" if units.kind else ""
        figures[f"generator {row + 1} (bus {grid.buses.number[units.bus[row]]}{kind}) MW"] = output[:, row]
    if dispatch.storage is not None:
        power, energy = day.result("discharge") - day.result("charge"), day.result("energy")
        for store, name in enumerate(dispatch.storage.name):
            figures |= {f"store {name} MW": power[:, store], f"store {name} MWh": energy[:, store]}
    rounded = {name: values.round(4) + 0.0 for name, values in figures.items()}
    frame = pd.DataFrame(
        {**_clock(day), "status": day.status, **rounded, "version": 2 if held(dispatch) else 1}
    )
    if frame.shape[1] > _SPREADSHEET_COLUMNS:
        warn(
            f"The table has {frame.shape[1]:,} columns, but spreadsheets open only {_SPREADSHEET_COLUMNS:,}. "
            "Read it with a program, or use --out."
        )
    return "\ufeff" + csv_text(frame)  # without this mark, Excel misreads names that are not ASCII


def _clock(day: Periods) -> dict[str, object]:
    """Spreadsheets take a time with an offset for text, so the offset gets a column of its own."""
    if not isinstance(times := day.times, pd.DatetimeIndex):
        return {"period": day.names}
    clock: dict[str, object] = {"time": list(times.strftime("%Y-%m-%d %H:%M"))}
    if times.tz is not None:
        clock["UTC offset h"] = (times.tz_localize(None) - times.tz_convert(None)) / pd.Timedelta(hours=1)
    return clock


def _hourly_cost(day: Periods) -> Floats | None:
    """Only single hours have costs of their own."""
    if day.dispatch.period_hours is not None:
        return None
    return np.where(day.ok, measures.planned_cost(day.dispatch).numpy().ravel(), np.nan)
