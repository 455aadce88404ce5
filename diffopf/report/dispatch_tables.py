"""An hour's or a day's dispatch in formatted tables, and as a sheet of periods by farms and generators."""

import numpy as np
import pandas as pd

from diffopf.checks.warning import warn
from diffopf.grid.model import Floats
from diffopf.io.files import csv_text
from diffopf.layer.results.labelled import has_two_stages, held, total_columns, used
from diffopf.report import measures, tables
from diffopf.report.findings import Findings, Periods
from diffopf.report.tables import Table, amounts, cut, number, table_of

_WHOLE_PERIODS, _FARM_COLUMNS, _KINDS = 100, 8, 20
_SPREADSHEET_COLUMNS = 16_384


def all_tables(day: Findings) -> list[Table]:
    if day.is_hour:
        found = [farm_table(day), generator_table(day), dc_line_table(day)]
        found += [shed_table(day), balance_table(day)]
    else:
        found = [period_table(day, day.whole), generation_table(day), farm_table(day), store_table(day)]
    found += [reserve_table(day), price_table(day), line_table(day), outage_table(day), total_table(day)]
    found += [tables.cost_table(day), tables.trial_table(day), tables.real_time_table(day)]
    return list(filter(None, [*found, *tables.tail_tables(day), tables.hindsight_table(day)]))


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
    if dispatch.period_hours is None:  # only single hours have costs of their own
        columns["cost"] = np.where(day.ok, measures.planned_cost(dispatch).numpy(), np.nan)
        note = "Power is in MW, cost (before any shortfall) in $/h, LMP in $/MWh."
    columns["top LMP"] = day.lmp.max(1)
    shown = len(day) if whole else min(len(day), _WHOLE_PERIODS)
    note += f" The first {shown} of {len(day):,} periods." if shown < len(day) else ""
    table = table_of("Periods", {day.times.name: day.names, **columns}, range(shown), note, 1)
    for row, status in zip(table.rows, day.status, strict=False):
        row[2] = row[2] if status == "optimal" else status
    return table


def farm_table(day: Findings) -> Table | None:
    if (farms := day.dispatch.farms) is None:
        return None
    committed, wind = day.result("wind"), day.wind
    power = {"Committed": committed}
    if wind is not None and wind.forecast is not None:
        power["Forecast" if wind.is_forecast else "Mean"] = wind.forecast
    if day.hindsight is not None:
        power["Actual"] = day.hindsight.actual
    columns = {f"{name} {day.unit}": day.energy(day.along_time(mw)) for name, mw in power.items()}
    if wind is not None:
        short = np.moveaxis((committed - wind.scenarios.numpy()).clip(0), 0, -1)
        if day.is_hour:
            columns["Falls short %"] = 100 * measures.mean_of(short > measures.POWER_NOISE, wind.probability)
        elif len(wind.scenarios) > 1:
            columns["Mean shortfall MWh"] = day.energy(measures.mean_of(short, wind.probability))
    if day.is_hour:
        columns["Capacity MW"] = used(day.dispatch, "capacity")
    rows, note = cut(True, day.energy(committed), day.whole, "farms, those that commit most")
    labels = {"Farm": farms.name, "Bus": farms.bus}
    return table_of("Wind farms", labels | columns, rows, note, 2 if day.is_hour else 1)


def generator_table(hour: Findings) -> Table:
    dispatch, output = hour.dispatch, hour.dispatch.generation.numpy()
    columns = measures.generator_labels(dispatch.grid)
    columns |= {"Output MW": output, "Min MW": used(dispatch, "p_min"), "Max MW": used(dispatch, "p_max")}
    if "on" in dispatch.inputs:
        columns["On"] = np.where(used(dispatch, "on"), "yes", "no")
    for name, megawatts in held(dispatch).items():
        columns[f"{name.replace('_', ' ').capitalize()} MW"] = megawatts.numpy()
    running = dispatch.grid.generators.in_service
    rows, note = cut(running, np.abs(output), hour.whole, "in service, those with most output")
    return table_of("Generators", columns, rows, note)


def dc_line_table(hour: Findings) -> Table | None:
    lines, flow = hour.dispatch.grid.dc_lines, hour.dispatch.dc_flow.numpy()
    names = measures.line_names(hour.dispatch.grid, lines)
    columns = {"Line": names, "Flow MW": flow, "Min MW": lines.p_min, "Max MW": lines.p_max}
    rows, note = cut(lines.in_service, np.abs(flow), hour.whole, "lines, those with most flow")
    return table_of("HVDC lines", columns, rows, note) if len(rows) else None


def shed_table(hour: Findings) -> Table | None:
    dispatch, shed = hour.dispatch, hour.dispatch.shed.numpy()
    columns = {"Bus": dispatch.grid.buses.number, "Shed MW": shed, "Load MW": used(dispatch, "load")}
    rows, note = cut(shed > measures.POWER_NOISE, shed, hour.whole, "buses, those that shed most")
    return table_of("Load shed", columns, rows, note) if len(rows) else None


def balance_table(hour: Findings) -> Table:
    dispatch, lines, buses = hour.dispatch, hour.dispatch.grid.dc_lines, hour.dispatch.grid.buses
    losses = (lines.loss_fixed + lines.loss_fraction * dispatch.dc_flow.numpy())[lines.in_service].sum()
    parts = {
        "Generation": dispatch.generation.sum(),
        "Committed wind": dispatch.wind.sum(),
        "Load shed": dispatch.shed.sum(),
        "Load": hour.load.sum(),
        "Shunts and HVDC losses": buses.shunt[buses.in_service].sum() + losses,
    }
    always = ("Generation", "Load", "Committed wind" if dispatch.farms else "")
    shown = {name: mw for name, mw in parts.items() if name in always or abs(mw) >= 0.005}
    return amounts("Balance", ["Power", "MW"], shown)


def generation_table(day: Findings) -> Table:
    output, available = day.result("generation"), day.used("p_max")
    if "on" in day.dispatch.inputs:
        available = np.where(day.used("on"), available, 0.0)
    most = output.shape[1] if day.whole else _KINDS
    groups = measures.generator_groups(day.dispatch.grid, day.energy(np.abs(output)), most)
    cells = []
    for name, chosen in groups.items():
        power = output[:, chosen].sum(1)
        figures = (day.energy(power), day.energy(available[:, chosen].sum(1)), power[day.ok].max())
        cells.append([name, f"{chosen.sum():,}", *(number(figure, 1) for figure in figures)])
    return Table("Generation", ["Generators", "Count", "Output MWh", "Available MWh", "Peak MW"], cells)


def store_table(day: Findings) -> Table | None:
    if (storage := day.dispatch.storage) is None:
        return None
    energy = day.result("energy")[day.ok]
    columns = {"Charged": day.energy(day.result("charge")), "Discharged": day.energy(day.result("discharge"))}
    if ((spilled := day.energy(day.result("spill"))) > measures.POWER_NOISE).any():
        columns["Spilled"] = spilled
    columns |= {"Lowest": energy.min(0), "Highest": energy.max(0), "At the end": energy[-1]}
    columns["Capacity"] = day.used("storage_energy").max(0)
    rows, note = cut(True, columns["Discharged"], day.whole, "stores, those that deliver most")
    labels = {"Store": storage.name, "Bus": storage.bus}
    return table_of("Storage", {**labels, **columns}, rows, f"All in MWh. {note}", 1)


def reserve_table(day: Findings) -> Table | None:
    """A row for each zone and direction, then any headroom."""
    reserves, rows = day.dispatch.reserves, []

    def mean(name: str) -> Floats:
        return day.mean(day.result(name))

    if reserves is not None:
        for way in ("up", "down"):
            each, price = mean(f"{way}_reserve"), mean(f"{way}_price")
            holding = each.sum(keepdims=True) if reserves.zones is None else reserves.zones @ each
            required, short = day.mean(day.used(f"{way}_requirement")), mean(f"{way}_shortage")
            for zone, figures in enumerate(zip(required, holding, short, strict=True)):
                rows.append([f"Zone {zone + 1}, {way}", *map(number, figures), number(price[zone], 3)])
    for way in ("up", "down") if "up_headroom" in held(day.dispatch) else ():
        rows.append([f"Headroom, {way}", "-", number(mean(f"{way}_headroom").sum()), "-", "-"])
    note = "A price is in $/MW an hour." + ("" if day.is_hour else " All are means over the periods.")
    header = ["Reserve", "Required MW", "Held MW", "Short MW", "Price"]
    return Table("Reserves", header, rows, note) if rows else None


def price_table(day: Findings) -> Table:
    buses, lmp = day.dispatch.grid.buses, day.result("lmp")[day.ok]
    mean, live = day.mean(day.result("lmp")), day.lmp[day.ok]
    if np.ptp(live, axis=1).max() < measures.PRICE_NOISE and not day.whole:
        low, high = number(live.min(), 3), number(live.max(), 3)
        price = low if day.is_hour or low == high else f"From {low} to {high}"
        return Table("Prices", [], [], f"{price} $/MWh at every bus.")
    median = np.median(mean[buses.in_service])
    what = f"buses, farthest from the median of {number(median, 3)} $/MWh"
    rows, note = cut(buses.in_service, np.abs(mean - median), day.whole, what)
    if note:
        rows = rows[np.argsort(-mean[rows].round(6), kind="stable")]
    if day.is_hour:
        (energy,), (congestion,) = day.result("lmp_energy"), day.result("lmp_congestion")
        columns = {"LMP $/MWh": mean, "Energy": energy, "Congestion": congestion}
    else:
        columns = {"Mean LMP $/MWh": mean, "Lowest": lmp.min(0), "Highest": lmp.max(0)}
    return table_of("Prices", {"Bus": buses.number, **columns}, rows, note, 3)


def line_table(day: Findings) -> Table:
    dispatch, price = day.dispatch, day.result("line_price")
    columns = measures.branch_labels(dispatch.grid)
    count, mean = day.along_time(measures.binding(dispatch))[day.ok].sum(0), day.mean(price)
    rows, note = cut(count > 0, mean, day.whole, "lines, those with the highest price")
    if len(rows) == 0:
        loading = np.fmax.reduce(day.along_time(measures.loading(dispatch)))
        note = "No line binds: none has a flow limit."
        if not np.isnan(loading).all():
            name = columns["Line"][np.nanargmax(loading)]
            note = f"No line binds. The most loaded is {name}, at {np.nanmax(loading):.1f}% of its limit."
    elif has_two_stages(dispatch):
        note = f"A line that binds in a scenario has a price too, whatever its planned flow. {note}"
    if day.is_hour:
        is_by_angle = measures.at_angle_limit(dispatch) & ~measures.at_limit(dispatch)
        limits = np.where(is_by_angle, "angle", list(map(number, used(dispatch, "line_limit"))))
        flows = list(map(number, dispatch.flow.numpy()))
        columns |= {"Flow MW": flows, "Limit MW": limits, "Price $/MWh": mean}
    else:
        columns |= {"Periods binding": count, "Mean price $/MWh": mean, "Highest": price[day.ok].max(0)}
    if measures.at_angle_limit(dispatch).any():
        heading = "Angle price $/h/rad" if day.is_hour else "Highest angle price $/h/rad"
        columns[heading] = day.result("angle_price")[day.ok].max(0)
    return table_of("Binding lines", columns, rows, note, 3)


def total_table(day: Findings) -> Table | None:
    if (found := total_columns(day.dispatch)) is None:
        return None
    names, (least, most, total, price) = found.labels["limit"], found.results.values()
    rows, note = cut(True, np.abs(price), day.whole, "limits, those with the highest price")
    columns = {"Limit": names, "Sum": total, "At least": least, "At most": most, "Price $": price}
    note = f"In the grid file's units. The price is what a limit one unit higher would save. {note}"
    return table_of("Limits over all periods", columns, rows, note, 3)


def outage_table(day: Findings) -> Table | None:
    names = [] if day.is_hour else day.names
    return tables.outage_table(day.dispatch, day.whole, day.times.name.capitalize(), names)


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
