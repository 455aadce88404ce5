"""Variations on a triangle of lines, each of which turns on one rule of pandapower's."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp


def line(net: pp.pandapowerNet, start: int, end: int, limit: float = 100.0, **more: Any) -> None:
    current = limit / 110 / 3**0.5
    pp.create_line_from_parameters(net, start, end, 1, 1, 10, 0, current, max_loading_percent=100, **more)


def unit(net: pp.pandapowerNet, bus: int, price: float, **more: Any) -> None:
    index = pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=200, controllable=True, **more)
    pp.create_poly_cost(net, index, "gen", price)


def triangle(direct: bool = True) -> pp.pandapowerNet:
    """120 MW at bus 2, from bus 0 at 10 $/MWh or from bus 2 at 50. A ``direct`` line joins the two."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 3, 110)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=200), "ext_grid", 10)
    unit(net, 2, 50, type="gas")
    pp.create_load(net, 2, 120)
    line(net, 0, 1)
    line(net, 1, 2)
    if direct:
        line(net, 0, 2, 60)
    return net


def transformer(**changes: Any) -> pp.pandapowerNet:
    net = triangle(direct=False)
    tap = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 3,
        "tap_step_percent": 2,
        "tap_changer_type": "Ratio",
    }
    pp.create_transformer_from_parameters(
        net, 0, 2, 60, 110, 110, 1, 8, 300, 20, max_loading_percent=80, **tap
    )
    for column, value in changes.items():
        net.trafo[column] = value
    return net


def three_windings(**changes: Any) -> pp.pandapowerNet:
    net = triangle(direct=False)
    ends, voltages, ratings = (0, 2, pp.create_bus(net, 20)), (110, 110, 20), (60, 50, 30)
    pp.create_transformer3w_from_parameters(
        net, *ends, *voltages, *ratings, 6, 5, 7, 0.5, 0.4, 0.3, 300, 20, max_loading_percent=90, **changes
    )
    return net


def networks() -> Iterator[tuple[str, pp.pandapowerNet]]:
    net = triangle()
    line(net, 2, pp.create_bus(net, 110), in_service=False)
    pp.create_load(net, 3, 30)
    yield "spur", net

    for name, is_slack in (("island", False), ("island-with-slack", True)):
        net = triangle()
        line(net, *pp.create_buses(net, 2, 110))
        pp.create_load(net, 3, 30)
        unit(net, 4, 20, slack=is_slack)
        yield name, net

    yield "tap", transformer()
    yield "tap-without-neutral", transformer(tap_neutral=np.nan)
    yield "tap-at-an-angle", transformer(tap_step_degree=10.0, tap_side="lv")
    yield "leakage-ratio", transformer(leakage_reactance_ratio_hv=0.1, leakage_resistance_ratio_hv=0.8)
    yield "three-windings", three_windings()
    yield "loss-side", three_windings(loss_side="mv")

    net = triangle()
    limits = {"min_p_mw": -20, "max_p_mw": 15, "min_e_mwh": 4, "soc_percent": 25}
    pp.create_poly_cost(net, pp.create_storage(net, 2, 0, 40, controllable=True, **limits), "storage", -3)
    yield "storage", net


def _solution(net: pp.pandapowerNet) -> dict[str, Any]:
    pp.rundcopp(net)  # raises unless it converges
    flow = [*net.res_line.p_from_mw, *net.res_trafo.p_hv_mw]
    return {
        "objective": round(float(net.res_cost), 7),
        "flow": np.nan_to_num(flow).round(7).tolist(),
        "lmp": np.nan_to_num(net.res_bus.lam_p).round(7).tolist(),
    }


def _document(net: pp.pandapowerNet) -> dict[str, Any]:
    """What ``to_json`` writes, less empty tables, the library of types and the columns' dtypes."""
    document = json.loads(pp.to_json(net))
    stored = document["_object"]
    for name, value in list(stored.items()):
        if name == "std_types" or (isinstance(value, dict) and not len(net[name])):
            del stored[name]
        elif isinstance(value, dict):
            value.pop("dtype", None)
    return document


def solved(fixtures: Path) -> dict[str, dict[str, Any]]:
    logging.disable(logging.WARNING)
    cases = {"mixed": _solution(pp.from_json(str(fixtures / "pandapower.json")))}
    for name, net in networks():
        document = _document(net)
        cases[name] = _solution(net) | {"document": document}
    return cases
