"""A mistake in a study is reported with its place, its cause and the remedy."""

import re

import pytest
from support.study_files import FARM, HEAD, PAIR, SERIES, TABLE, WIND, hours, load

import diffopf
from diffopf import InputError
from diffopf.study.document import KEYS

GOOD = HEAD + FARM + TABLE
GAUSSIAN = PAIR.replace("price = 5", "price = 5, forecast = 9") + "[scenarios]\n"
LOAD = PAIR + '[load]\nfile = "load.csv"\n'


@pytest.mark.parametrize("table", [table for table in KEYS if table not in ("tiers", "rule")])
def test_each_mistyped_key_gets_the_right_one(tmp_path, table):
    for key in KEYS[table]:
        typo = key[0] + key[1] + key[1:]
        with pytest.raises(InputError, match=f"unknown key '{typo}'. Did you mean '{key}'"):
            load(
                tmp_path,
                f"[{'reserves.' * table.endswith('requirement')}{table}]\n{typo} = 1"
                if table
                else f"{typo} = 1",
            )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("version = 1", "version = 4\nnovelty = 1"), "version is 4, but this diffopf reads"),
        (GOOD.replace("version = 1", ""), "Begin the file with version = 3"),
        (GOOD.replace("[[farm]]", "[[farms]]"), "Did you mean 'farm'"),
        (
            GOOD.replace("capacity", "Capacity"),
            "[[farm]] number 1: unknown key 'Capacity'. Did you mean 'capacity'",
        ),
        (GOOD + "beta = 0.9", "[scenarios]: the key 'beta' does not belong here. Move it to [risk]"),
        (GOOD.replace("price = 50\n", ""), "the key 'price' is missing"),
        (GOOD.replace("50", '"50"'), "without quotes"),
        (GOOD.replace("50", "50,5"), "The line is 'price = 50,5'. Write numbers with a decimal point"),
        (GOOD.replace("50", "true"), "price must be a number"),
        (GOOD.replace("50", "nan"), "price must be a number"),
        (GOOD.replace("50", "9" * 400), "price must be a number"),
        (GOOD.replace('"north"', "\u201cnorth\u201d"), "plain quotes"),
        (GOOD.replace("bus = ", "bus =\xa0"), "no-break space"),
        (GOOD.replace('"north"', "north"), "in quotes"),
        (GOOD.replace("two.m", "C:\\Users\\two.m"), "instead of a backslash"),
        (GOOD.replace("two.m", "data\\two.m"), "a backslash began an escape"),
        (GOOD.replace("two.m", "three.m"), "three.m"),
        (GOOD.replace("bus = 2", "bus = 3"), "bus 3 is no bus of 'two'"),
        (GOOD.replace("bus = 2", "bus = 1.5"), "bus must be a whole number"),
        (GOOD + FARM, "2 different labels"),
        (HEAD, "there is no farm"),
        (HEAD + 'dc_model = "matpwer"\n' + FARM, "Did you mean 'matpower'"),
        (GOOD + "[risk]\nbeta = 95", "beta must be in [0, 1), but is 95. It is a probability level"),
        (GOOD + "[risk]\nmu = 0", "mu must be finite and > 0"),
        (GOOD + "[risk]\nbudget = -1", "no dispatch can meet"),
        (HEAD + "shed_price = 0\n" + FARM, "shed_price must be finite and > 0"),
        (GOOD + "[risk]\nmu = 1\nbudget = 5", "mu and budget were both given"),
        (HEAD + FARM + "tiers = [{ start = 5, price = 20 }]", "never fall"),
        (HEAD + FARM + "tiers = [{ strat = 5, price = 60 }]", "Did you mean 'start'"),
        (HEAD + FARM + "tiers = [5, 60]", "list of tables with the keys start, price"),
        (HEAD + FARM + "tier_count = 4", "only applies to a quadratic cost"),
        (HEAD + FARM.replace("capacity = 35", "quadratic = 1"), "Give capacity or max_shortfall"),
        (HEAD + FARM + "forecast = 36", "above the capacity"),
        (PAIR.replace("20 }", "20, forecast = 1 }"), "number 2: the key 'forecast' is missing"),
        (GOOD + "count = 5", "count does not apply to method = 'table'"),
        (GOOD + 'method = "tabel"', "Did you mean 'table'"),
        (GOOD + 'scale = "capcity"', "Did you mean 'capacity'"),
        (GOOD + "scale = [1, 2]", "or a list of 1"),
        (GOOD + 'columns = ["a", "b"]', "each of the 1 farms, but names 2"),
        (GOOD.replace("north", "nort"), "did you mean 'north'"),
        (GOOD.replace("capacity = 35", "") + 'scale = "capacity"', "Give each farm a capacity"),
        ('time = "2024-03-01"\n' + GOOD, "no forecast or load over time"),
        ('time = "01/03/2024"\n' + PAIR + SERIES, "time must be written like"),
        (GAUSSIAN + "covariance = [[1, 0], [0]]", "2 lists of 2 numbers"),
        (GAUSSIAN + "covariance = [[1, 0.5], [0.4, 1]]", "must be symmetric"),
        (GAUSSIAN + "covariance = [[1, 2], [2, 1]]", "positive semidefinite"),
        (GAUSSIAN + 'method = "gaussian"', "needs a covariance"),
        (GAUSSIAN + 'method = "errors"', "Add [forecast] and [actual]"),
        (GAUSSIAN + "count = 5", "nothing to draw from"),
        (GAUSSIAN + SERIES, "both the farms and a [forecast] table"),
        (PAIR + "[scenarios]\ncovariance = [[1, 0], [0, 1]]", "needs a forecast as its mean"),
        (PAIR + SERIES + "[scenarios]\ncount = 1e12", "count must be a whole number from 1 to 100,000,000"),
        (PAIR + SERIES + 'timezone = "Berlin"', "Europe/Berlin"),
        (LOAD, 'the file has the columns 1, 2. Set buses = "all"'),
        (LOAD + "columns = [1]", 'Set buses = "all"'),
        (LOAD + 'buses = { 1 = "1-10", 2 = "10-30" }', "gives bus 10 to '1' and to '2'"),
        (LOAD + "buses = { 1 = [31] }", "has no such bus"),
        (LOAD + "buses = { 1 = [5, 6] }", "no base load"),
        (LOAD + 'buses = { 1 = "1 to 5" }', "ranges such as"),
    ],
    ids=lambda value: value[-40:] if "version = " not in value[:60] else "",
)
def test_mistakes_are_named(tmp_path, text, message):
    series = hours(3, a=5, b=5)
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load(tmp_path, text, wind=WIND, forecast=series, actual=series, load=hours(3, **{"1": 90, "2": 80}))
    assert "study.toml" in str(caught.value)


@pytest.mark.filterwarnings("ignore::diffopf.DiffopfWarning")
@pytest.mark.parametrize(
    ("options", "wind", "message"),
    [
        ("", "north,x\n1,1\nNA,1\n", "'north' of scenario 2 is missing"),
        ("", "north,probability\n2,50\n3,50\n", "must sum to 1, but sums to 100"),
        ("", "north,probability\n2,1.5\n3,-0.5\n", "'probability' of scenario 2 is negative"),
        ('price_columns = ["p"]', "north,p\n2,-7\n", "'p' of scenario 1 is negative"),
    ],
)
def test_bad_scenario_tables_are_refused(tmp_path, options, wind, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, GOOD + options, wind=wind)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Choose the hour with time"),
        ({"time": "2024-03-01 05:20"}, "nearest complete row is at 2024-03-01 05:00"),
        ({"time": "2024-03-01 05:00Z"}, "has a zone"),
        ({"time": 5}, "time must be written like"),
        ({"time": ""}, "time must be written like"),
        ({"time": "2024-03-01", "count": 0}, "count must be a whole number"),
        ({"time": "2024-03-01", "count": 10**10}, "count must be a whole number"),
        ({"time": "2024-03-01", "seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_draws_are_refused(tmp_path, options, message):
    study = load(tmp_path, PAIR + SERIES, forecast=hours(48, a=5, b=5), actual=hours(48, a=5, b=5))
    with pytest.raises(InputError, match=message):
        study.sample(**options)


def test_what_is_no_study_is_refused(tmp_path):
    with pytest.raises(InputError, match="has no scenarios"):
        load(tmp_path, HEAD + FARM).sample()
    for source, message in (
        ("rts_gmlc", "Did you mean 'rts-gmlc'"),
        (tmp_path / "two.m", "load_grid"),
        (3, "not 3"),
    ):
        with pytest.raises(InputError, match=message):
            diffopf.load_study(source)
