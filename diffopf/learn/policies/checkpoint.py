"""A policy's file: a versioned dictionary that ``torch.load(weights_only=True)`` reads."""

import io
import warnings
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from diffopf.checks.devices import host_by_default
from diffopf.errors import InputError
from diffopf.io.files import write_atomically
from diffopf.learn.data.columns import InputColumns
from diffopf.learn.data.ranges import Ranges
from diffopf.learn.data.splits import parse_split, written
from diffopf.learn.policies.forecasters import PathForecaster, PointForecaster, Scaler, ScenarioForecaster
from diffopf.learn.policies.headroom import Headroom, Requirements
from diffopf.learn.policies.parts import Origin, Parts
from diffopf.learn.policies.prices import Prices
from diffopf.learn.policies.risk_settings import RiskSettings, merged
from diffopf.learn.policies.settlement import in_words

# Version 4 adds a second hourly network of risk settings, and 5 requirements, two stages and the score.
FORMAT, VERSION = "diffopf policy", 5
# Before this version, a crafted file could run code despite weights_only (CVE-2025-32434, CVE-2026-24747).
_SAFE_TORCH = "2.10"


def save(parts: Parts, path: str | PathLike[str]) -> None:
    origin, risk, model = parts.origin, parts.risk, parts.forecaster
    content = {
        "format": FORMAT,
        "version": VERSION,
        "kind": origin.kind,
        "farms": list(origin.farms),
        "inputs": list(origin.inputs),
        "ranges": [list(ends) for ends in origin.ranges],
        "columns": asdict(model.columns) if isinstance(model, PointForecaster | ScenarioForecaster) else None,
        "scenario_count": int(origin.scenario_count),
        "split": None if origin.split is None else written(origin.split),
        "timezone": origin.timezone,
        "settlement": origin.settlement,
        "span": list(origin.span),
        "days": bool(origin.days),
        "two_stage": bool(origin.two_stage),
        "score": origin.score,
        "options": risk.constants(),
        "hourly": list(risk.free) if risk.context_count else [],
        "weights": {
            name: {key: value.cpu() for key, value in part.state_dict().items()}
            for name, part in _modules(parts).items()
        },
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(Path(path), buffer.getvalue())


def file_of(path: str | PathLike[str]) -> Path:
    """A checkpoint is named by its file, or by its run's folder."""
    path = Path(path).expanduser()
    return path / "policy.pt" if path.is_dir() else path


def load(path: str | PathLike[str], model: nn.Module | None) -> Parts:
    path = file_of(path)
    content = _read(path)
    if content.get("kind") == "custom" and model is None:
        raise InputError(
            f"{path} holds the weights of your own forecaster, but never its code. "
            "Load it in Python with Policy.load(path, model=YourModule())."
        )
    if content.get("kind") != "custom" and model is not None:
        raise InputError(f"{path} holds no forecaster of your own. Leave model out.")
    try:
        with torch.random.fork_rng(devices=[]), host_by_default():
            parts = _skeleton(content, model)
        for name, part in _modules(parts).items():
            part.load_state_dict(content["weights"][name])
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = "is damaged" if model is None else "does not fit the given model"
        raise InputError(f"{path} {cause}: {error}") from None
    return parts


def read_tensors(path: Path) -> Any:
    """What ``torch.save`` wrote, if that is only tensors and plain values; otherwise None."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the checkpoint {path}: {error.strerror}. "
            "Name a file or a run's folder that train or tune has written."
        ) from None
    if torch.__version__ < _SAFE_TORCH:  # torch compares this as a version, not as text
        raise InputError(
            f"Reading {path} needs torch {_SAFE_TORCH} or later, since in torch {torch.__version__} a "
            f"crafted checkpoint can run code. Upgrade with: pip install 'torch>={_SAFE_TORCH}'"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the pickle protocol of files that are refused anyway
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except Exception:  # torch raises a dozen kinds for foreign or cut-off files
        return None


def _modules(parts: Parts) -> dict[str, nn.Module]:
    modules = {name: getattr(parts, name) for name in ("forecaster", "scaler", "prices", *parts.holdings)}
    if parts.risk.context_count:
        modules["risk"] = parts.risk
    return {name: module for name, module in modules.items() if module is not None}


def _read(path: Path) -> dict[str, Any]:
    content = read_tensors(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a diffopf checkpoint, or is damaged. "
            "Give the policy.pt that `diffopf train` wrote, or the file from `diffopf tune --out`."
        )
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has checkpoint version {content.get('version')}, "
            f"but this diffopf reads up to version {VERSION}. Upgrade diffopf."
        )
    return content


def _columns(content: dict[str, Any]) -> InputColumns:
    every = list(range(len(content["inputs"])))
    if content["version"] == 1:  # its networks have no part for single farms
        return InputColumns(every, [])
    columns = InputColumns(**content["columns"])
    if not set(every).issuperset(torch.tensor(columns.own).flatten().tolist() + columns.common):
        raise ValueError("it names a column that its inputs do not have")
    return columns


def _skeleton(content: dict[str, Any], model: nn.Module | None) -> Parts:
    origin = Origin(
        kind=content["kind"],
        farms=tuple(content["farms"]),
        inputs=tuple(content["inputs"]),
        scenario_count=content["scenario_count"],
        split=None if content["split"] is None else parse_split(content["split"]),
        timezone=content["timezone"],
        ranges=_ranges(content),
        settlement=content.get("settlement", {}),  # before it was recorded, there was only one
        span=tuple(map(str, content.get("span", ()))),
        days=bool(content.get("days")),
        two_stage=bool(content.get("two_stage")),
        score=str(content.get("score", "")),
    )
    in_words(origin.settlement or {})  # fails here, not later, if the terms are damaged
    top = torch.ones(len(origin.farms))
    if origin.kind == "point":
        model = PointForecaster(_columns(content), top)
    elif origin.kind in ("scenarios", "paths"):
        network = PathForecaster if origin.kind == "paths" else ScenarioForecaster
        model = network(_columns(content), top, origin.scenario_count)
    elif origin.kind not in ("custom", "sampler"):
        raise ValueError(f"unknown kind {origin.kind!r}")
    hourly = content["hourly"]
    risk = RiskSettings(merged(content["options"]), hourly, len(top) + 1 if hourly else 0)
    if "earlier.level" in content["weights"].get("risk", ()):
        risk.earlier = RiskSettings(risk.fixed, list({"mu", "beta"} - set(hourly)), risk.context_count)
    fitted: dict[str, Any] = {
        name: kind(saved[size], len(saved.get("scaler.center", ())))
        for name, kind, size in (
            ("prices", Prices, "start"),
            ("headroom", Headroom, "reach"),
            ("requirements", Requirements, "start"),
        )
        if (saved := content["weights"].get(name)) is not None
    }
    return Parts(origin, risk, model, Scaler(len(origin.inputs)), **fitted)


def _ranges(content: dict[str, Any]) -> Ranges:
    saved = content["ranges"] if content["version"] > 2 else ()
    ranges = tuple((float(low), float(high)) for low, high in saved)
    if len(ranges) not in (0, len(content["inputs"])):
        raise ValueError("its inputs and their ranges differ in number")
    return ranges
