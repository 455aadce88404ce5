"""``load_study``: from a built-in name or a TOML file to a ``Study``."""

import os
from dataclasses import replace
from pathlib import Path

from diffopf.errors import InputError
from diffopf.grid.loading import load_grid
from diffopf.grid.model import Grid
from diffopf.layer.parameters import OPTIONS, RISK, conflict
from diffopf.study.document import QUANTITIES, REQUIREMENTS, Section, nearest, read_document
from diffopf.study.equipment import read_outages, with_ramps, with_storage
from diffopf.study.farms import read_farms, read_single_forecast
from diffopf.study.model import Sources, Study, calendar_of
from diffopf.study.redispatch import read_redispatch
from diffopf.study.reserves import read_requirements, read_reserves
from diffopf.study.scenarios import read_scenarios
from diffopf.study.series import SeriesReader, lined_up

_DATA = Path(__file__).parent.parent / "data"
BUILT_IN = {name: _DATA / name.replace("-", "_") for name in ("ieee30", "rts-gmlc", "rts-gmlc-full")}


def load_study(source: str | os.PathLike[str]) -> Study:
    """Load a study file, or the built-in study "ieee30", "rts-gmlc" or "rts-gmlc-full"."""
    path = locate(source)
    if path.suffix.lower() != ".toml":
        raise InputError(
            f"{path}: a study file's name ends in .toml. A case file has no wind: write a study for it with "
            "'diffopf init --grid', or read the grid alone with load_grid."
        )
    top = read_document(path)
    return build_study(top, read_grid(top))


def locate(source: str | os.PathLike[str]) -> Path:
    """The file of a built-in study, or the path itself if something is there."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A study is a built-in name or the path of a TOML file, not {source!r:.60}.")
    if isinstance(source, str) and source in BUILT_IN:
        return BUILT_IN[source] / "study.toml"
    path = Path(os.path.expanduser(source))
    if not os.fspath(source) or not os.path.exists(path):
        close = nearest(os.fspath(source), BUILT_IN, 0.5)
        raise InputError(
            f"{os.fspath(source)!r} is neither a file nor a built-in study ({', '.join(BUILT_IN)})."
            + (f" Did you mean {close!r}?" if close else " Check the path.")
        )
    return path


def grid_file(top: Section) -> Path:
    section = top.table("grid")
    name = section.text("file")
    return BUILT_IN[name] / "case.m" if name in BUILT_IN else section.file()


def files_behind(source: str | os.PathLike[str]) -> list[Path]:
    """A case file alone, or a study's file and every file that it names."""
    if (path := locate(source)).suffix.lower() != ".toml":
        return [path]
    top = read_document(path)
    sections = [section for section in (top.table("scenarios"), *top.series().values()) if "file" in section]
    return [path, grid_file(top), *(file for section in sections for file in section.files())]


def read_grid(top: Section, dc_model: str | None = None, costs: list | None = None) -> Grid:
    """The study's grid with its ramps and stores; ``dc_model`` and ``costs`` override the file's."""
    section, path = top.table("grid"), grid_file(top)
    own_model = section.choice("dc_model", ("matpower", "powermodels")) or "matpower"
    costs = section.values.get("costs") if costs is None else costs
    with section.blamed():
        grid = load_grid(path, dc_model or own_model, costs=costs)
    built_in = [name for name, folder in BUILT_IN.items() if folder == path.parent]
    grid = with_storage(top, with_ramps(top, replace(grid, name=built_in[0]) if built_in else grid))
    # A built-in study's battery is no oversight of the user who dispatches one of its hours.
    is_quiet = grid.storage and top.source.parent in BUILT_IN.values()
    return replace(grid, quiet_storage=True) if is_quiet else grid


def read_shed_price(top: Section) -> float | None:
    return top.table("grid").number("shed_price", OPTIONS["shed_price"].range)


def build_study(top: Section, grid: Grid) -> Study:
    farms, tier_error = read_farms(top, grid)
    options, single_forecast = _read_options(top.table("risk")), read_single_forecast(top, farms)
    reader = SeriesReader(top, grid, farms)
    reserves, requirements = read_reserves(top, grid), read_requirements(top, grid, farms)
    series = lined_up(top, {kind: reader.read(kind) for kind in top.series()})
    for kind in filter(series.__contains__, REQUIREMENTS):
        if (count := series[kind].shape[1]) != (zones := len(reserves or ())):
            top.series()[kind].refuse(
                f"it has {count} columns for {zones} zones. Name one for each with columns."
            )
    forecast = series.get("forecast", single_forecast)
    study = Study(
        name=top.text("name") or top.source.stem,
        grid=grid,
        farms=farms,
        shed_price=read_shed_price(top),
        options=options,
        time=None,
        forecast=forecast,
        **{kind: series.get(kind) for kind in ("actual", "features", *QUANTITIES, *REQUIREMENTS)},
        _sources=Sources(
            scenarios=read_scenarios(reader, forecast is not None),
            spreads={kind: reader.spread(kind, series[kind]) for kind in QUANTITIES if kind in series},
            reader=reader,
            tier_error=tier_error,
            requirements=requirements,
        ),
        reserves=reserves,
        outages=read_outages(top, grid),
        redispatch=read_redispatch(top, grid),
    )
    if "time" not in top:
        return study
    with top.blamed():
        return replace(study, time=calendar_of(study).hour(top.values["time"]))


def _read_options(risk: Section) -> dict[str, float]:
    if problem := conflict(risk.values):
        risk.refuse(problem)
    options = {key: risk.number(key, RISK[key].range, RISK[key].remedy) for key in RISK if key in risk}
    # In a layer's batch this is one infeasible problem among others. Here it would be every hour's.
    if options.get("budget", 0) < 0:
        risk.refuse(f"budget is {options['budget']:g}, which no dispatch can meet: risk is never negative.")
    return options
