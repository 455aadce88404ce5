"""A study file's tables, with every key and type checked."""

import glob
import math
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any, NoReturn

from diffopf.checks.intervals import NOT_NEGATIVE, Interval
from diffopf.checks.warning import warn
from diffopf.errors import InputError
from diffopf.grid.storage import Storage
from diffopf.io.text import decode
from diffopf.layer.parameters import RESERVE, RISK

# A version only adds keys, so all are read alike. It tells an older diffopf to ask for an upgrade.
VERSION = 3
MAX_BYTES = 20_000_000

TABLE_OPTIONS = ("decimal", "missing", "encoding", "sheet")
_TIME_OPTIONS = ("time_column", "series_column", "timezone", "stamps", "dayfirst", "period_minutes")
SERIES_OPTIONS = (*_TIME_OPTIONS, *TABLE_OPTIONS)
TIER_SPAN = ("tier_count", "max_shortfall")  # of a quadratic cost
GENERATOR_SERIES = ("p_max", "p_min", "linear_cost", "on")
QUANTITIES = ("load", *GENERATOR_SERIES)  # each is the layers' argument of that name
SERIES = ("forecast", "actual", "load", "features", *GENERATOR_SERIES)
RAMPS, PREMIUMS = ("ramp_up", "ramp_down"), ("up_premium", "down_premium")
REQUIREMENTS = ("up_requirement", "down_requirement")
REQUIREMENT_TERMS = ("share_of_load", "share_of_forecast", "error_quantile")
PATH_COLUMNS = ("scenario_column", "period_column")
METHOD_KEYS = {
    "table": ("file", "columns", "scale", "probability", "price_columns", *PATH_COLUMNS, *TABLE_OPTIONS),
    "gaussian": ("count", "seed", "similar", "covariance", "autocorrelation"),
    "errors": ("count", "seed", "similar"),
}
_SERIES_KEYS = ("file", "columns", "scale", "hourly", *SERIES_OPTIONS)
_TABLES = ("grid", "risk", "scenarios", "redispatch", "reserves", *SERIES)
KEYS: dict[str, tuple[str, ...]] = {
    "": ("version", "name", "time", "farm", "storage", *_TABLES),
    "grid": ("file", "dc_model", "costs", "shed_price", "outages", *RAMPS),
    "farm": ("name", "bus", "price", "capacity", "forecast", "tiers", "quadratic", *TIER_SPAN),
    "tiers": ("start", "price"),
    "storage": tuple(signature(Storage).parameters),
    "redispatch": ("minutes", "reach", *PREMIUMS, "shed_price"),
    "reserves": ("zones", *RESERVE, "shortage_price"),
    **dict.fromkeys(REQUIREMENTS, (*REQUIREMENT_TERMS, *_SERIES_KEYS)),
    "rule": ("times_marginal_cost", "share_of_capacity", "minutes"),
    "risk": tuple(RISK),
    "scenarios": ("method", *dict.fromkeys(key for keys in METHOD_KEYS.values() for key in keys)),
    "forecast": _SERIES_KEYS,
    "actual": _SERIES_KEYS,
    "load": (*_SERIES_KEYS, "buses"),
    "features": _SERIES_KEYS,
    **dict.fromkeys(GENERATOR_SERIES, (*_SERIES_KEYS, "generators")),
}
_CONTROL = r"[\x00-\x1f]"  # what TOML makes of a backslash in a Windows path


def nearest(word: str, choices: Collection[str], cutoff: float = 0.0) -> str | None:
    return next(iter(get_close_matches(word.lower(), choices, n=1, cutoff=cutoff)), None)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


@dataclass(frozen=True, eq=False)
class Section:
    """One table of a study file. Its getters return None for a key that is left out."""

    source: Path
    kind: str
    label: str
    values: dict[str, Any]

    def __post_init__(self) -> None:
        for key in self.values:
            if key not in KEYS[self.kind]:
                self._refuse_unknown(key)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    @property
    def where(self) -> str:
        return f"{self.source}: {self.label}: " if self.label else f"{self.source}: "

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(self.where + problem) from None

    def warn(self, problem: str) -> None:
        warn(self.where + problem)

    @contextmanager
    def blamed(self, remedy: str = "") -> Iterator[None]:
        """Name this table in the errors of the code that is given its values."""
        try:
            yield
        except InputError as error:
            self.refuse(f"{error}{remedy}")

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self:
                self.refuse(f"the key {key!r} is missing.")

    def number(self, key: str, interval: Interval = NOT_NEGATIVE, remedy: str = "") -> Any:
        self._get(key, "a number", lambda value: is_number(value) or value == math.inf)
        value = self._get(key, str(interval), interval.holds, f" {remedy}".rstrip())
        return None if value is None else float(value)

    def for_each(
        self, key: str, count: int, interval: Interval, word: str = "generator"
    ) -> float | tuple[float, ...]:
        """One number for all generators or zones, or a list with one for each."""
        value = self.values[key]
        if not isinstance(value, list):
            return self.number(key, interval)
        if len(value) != count:
            self.refuse(
                f"{key} must be one number, or one for each of the {count} {word}s, not {len(value)}."
            )
        return tuple(
            replace(self, label=f"{self.label}, {word} {row}", values={key: one}).number(key, interval)
            for row, one in enumerate(value, 1)
        )

    def rule(self, key: str, *words: str) -> tuple[str, float] | None:
        """The word and the number of a value such as { minutes = 10 }. None if the value is no table."""
        if not isinstance(value := self.values[key], dict):
            return None
        rule = Section(self.source, "rule", f"{self.label}, {key}", value)
        if len(value) != 1 or (word := next(iter(value))) not in words:
            self._refuse_value(key, "a number, a list, or " + " or ".join(f"{{ {w} = X }}" for w in words))
        return word, rule.number(word)

    def whole(self, key: str, least: int, most: int = 2**53) -> Any:
        wanted = f"a whole number from {least}" + (f" to {most:,}" if most < 2**53 else "")
        value = self._get(key, wanted, lambda n: is_number(n) and n % 1 == 0 and least <= n <= most)
        return None if value is None else int(value)

    def text(self, key: str) -> Any:
        return self._get(key, "text in quotes", lambda value: isinstance(value, str) and value.strip())

    def flag(self, key: str) -> bool:
        return bool(self._get(key, "true or false", lambda value: isinstance(value, bool)))

    def choice(self, key: str, choices: Collection[str]) -> Any:
        wanted = " or ".join(map(repr, choices))
        text = self._get(key, wanted, lambda value: isinstance(value, str))
        hint = f" Did you mean {nearest(text or '', choices)!r}?"
        return self._get(key, wanted, choices.__contains__, hint)

    def names(self, key: str) -> list[str] | None:
        """Column names. Whole numbers pass, since columns are often headed by bus numbers."""
        if key not in self:
            return None
        value = self.values[key]
        names = value if isinstance(value, list) else [value]
        if not names or not all(isinstance(name, str | int) and not isinstance(name, bool) for name in names):
            self._refuse_value(key, 'a list of column names, such as ["north", "south"]')
        return [str(name) for name in names]

    def file(self) -> Path:
        """The table's file, from the study file's own folder."""
        self.require("file")
        return self._path(self.text("file"))

    def files(self) -> list[Path]:
        """The same where several are allowed: a list, or a pattern such as "Zone*.csv"."""
        self.require("file")
        names = self.values["file"] if isinstance(self.values["file"], list) else [self.text("file")]
        if not names or not all(isinstance(name, str) and name.strip() for name in names):
            self._refuse_value("file", 'a name or a list of names, such as ["north.csv", "south.csv"]')
        return [path for name in names for path in self._matches(name)]

    def _matches(self, name: str) -> list[Path]:
        if not (found := matching(name, self.source.parent)):
            self.refuse(f"no file matches {name!r}. Paths start at the study file's folder.")
        return [self._path(path) for path in found]

    def _path(self, name: str) -> Path:
        if re.search(_CONTROL, name):
            self.refuse(f"file is {name!r}: a backslash began an escape. Write the path with / instead.")
        return self.source.parent / os.path.expanduser(name.replace("\\", "/"))

    def table(self, key: str) -> "Section":
        """The table of this name, empty if it is left out."""
        value = self._get(key, f"one table, begun by the line [{key}]", lambda value: isinstance(value, dict))
        return Section(self.source, key, f"[{key}]", value or {})

    def requirements(self) -> dict[str, "Section"]:
        """Of the file's top: the requirements in [reserves] that are tables of their own."""
        given = self.table("reserves").values
        keys = [key for key in REQUIREMENTS if isinstance(given.get(key), dict)]
        return {key: Section(self.source, key, f"[reserves.{key}]", given[key]) for key in keys}

    def series(self) -> dict[str, "Section"]:
        """Of the file's top: the tables that name time series."""
        tables = {kind: self.table(kind) for kind in SERIES if kind in self}
        return tables | {key: section for key, section in self.requirements().items() if "file" in section}

    def tables(self, key: str) -> list["Section"]:
        value = self.values.get(key, [])
        rows = value if isinstance(value, list) else [value]
        if not all(isinstance(row, dict) for row in rows):
            self._refuse_value(key, f"a list of tables with the keys {', '.join(KEYS[key])}")
        label = f"{self.label}, {key}" if self.label else f"[[{key}]]"
        return [Section(self.source, key, f"{label} number {at}", row) for at, row in enumerate(rows, 1)]

    def _get(self, key: str, wanted: str, is_valid: Callable[[Any], Any], hint: str = "") -> Any:
        if key in self and not is_valid(self.values[key]):
            self._refuse_value(key, wanted, hint)
        return self.values.get(key)

    def _refuse_value(self, key: str, wanted: str, hint: str = "") -> NoReturn:
        value = self.values[key]
        if isinstance(value, str) and "number" in wanted:
            hint = " Write numbers without quotes or units, and with a decimal point."
        self.refuse(f"{key} must be {wanted}, but is {value!r:.80}.{hint}")

    def _refuse_unknown(self, key: str) -> NoReturn:
        valid = KEYS[self.kind]
        if key in KEYS["rule"] and self.kind in ("grid", "redispatch", "reserves"):
            example = "up_premium" if key == "times_marginal_cost" else "up_limit"
            self.refuse(f"{key} belongs within a premium or a limit, as in {example} = {{ {key} = 0.5 }}.")
        places = {"": "the top of the file"} | {kind: f"[reserves.{kind}]" for kind in REQUIREMENTS}
        homes = [places.get(kind, f"[{kind}]") for kind in KEYS if key in KEYS[kind] and kind != "rule"]
        if homes and not nearest(key, valid, 0.8):
            self.refuse(f"the key {key!r} does not belong here. Move it to {' or '.join(homes)}.")
        self.refuse(
            f"unknown key {key!r}. Did you mean {nearest(key, valid)!r}? The keys are {', '.join(valid)}."
        )


def read_document(path: Path) -> Section:
    """The top of a study file, once all of its keys are known to be valid."""
    values = _parse(path)
    # A later version may have other keys, so the version is looked at before them.
    version = values.get("version")
    if version is not None and (isinstance(version, bool) or version not in range(1, VERSION + 1)):
        raise InputError(
            f"{path}: version is {version!r}, but this diffopf reads versions 1 to {VERSION}. "
            "Correct it, or upgrade diffopf if the file is from a newer one."
        )
    top = Section(path, "", "", values)
    for key in _TABLES:
        top.table(key)
    for farm in top.tables("farm"):
        farm.tables("tiers")
    top.tables("storage")
    top.requirements()
    if version is None:
        top.refuse(f"the key 'version' is missing. Begin the file with version = {VERSION}.")
    return top


def _parse(path: Path) -> dict[str, Any]:
    notes: list[str] = []
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path}: a study file may have {MAX_BYTES:,} bytes. Keep data in files of their own."
        )
    try:
        text = re.sub(r"\r+\n?", "\n", decode(data, None, notes))
    except InputError:
        raise InputError(f"{path}: is not text in a known encoding. Save it as UTF-8.") from None
    if notes:
        warn(f"{path}: its encoding had to be guessed. Save it as UTF-8.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}.{_syntax_hint(text, str(error))}") from None


def _syntax_hint(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
    hints = {
        r"[\u2018\u2019\u201c\u201d\u201e]": 'Use plain quotes: ".',
        r"\xa0": "Replace the no-break space with a plain one.",
        r"\\": "Write paths with / instead of a backslash.",
        r"=\s*\d+,\d": "Write numbers with a decimal point and no thousands mark.",
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"^\[farm\]": "Begin each farm with [[farm]].",
        r"^\[storage\]": "Begin each store with [[storage]].",
        r"=\s*\d{4}-\d\d|=\s*[^\W\d]": "Put text and times in quotes.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
    return f" The line is {line!r:.100}. {hint}".rstrip() if line else ""


def matching(name: str, folder: Path) -> list[str]:
    """The files from ``folder`` that ``name`` stands for, where * is any text. Zone10 comes after Zone9."""
    path = os.path.expanduser(name.replace("\\", "/"))
    if "*" not in name or re.search(_CONTROL, name) or os.path.exists(folder / path):
        return [name]
    found = glob.glob(glob.escape(path).replace("[*]", "*"), root_dir=folder)
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file))
