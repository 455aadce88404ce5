from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from support.learn_studies import QUICK, small_study

from diffopf import DiffopfWarning, learn
from diffopf.learn.data.columns import columns_of


def own_names(names, farms):
    table = pd.DataFrame(np.random.default_rng(0).random((48, len(names))), columns=names)
    table.index = pd.date_range("2021-01-01", periods=48, freq="h")
    columns = columns_of(table, farms)
    assert columns.common == list(range(len(names)))
    return [[names[column] for column in own] for own in columns.own]


@pytest.mark.parametrize(
    ("names", "farms", "expected"),
    [
        (["b ws", "load", "ws_a", "a ws", "ws_b"], ["a", "b"], [["ws_a", "a ws"], ["ws_b", "b ws"]]),
        (["a ws", "b ws", "a gust"], ["a", "b"], [["a ws"], ["b ws"]]),
        (["wp1", "wp10", "wp100"], ["wp1", "wp10"], [["wp1"], ["wp10"]]),
        (["hill", "hill 2"], ["hill", "hill 2"], [["hill"], ["hill 2"]]),
        (["f (a)", "f (b+)"], ["(a)", "(b+)"], [["f (a)"], ["f (b+)"]]),
        (["a", "load", "day"], ["a"], [["a"]]),
        (["speed", "load"], ["a", "b"], []),
        (
            ["U10_1", "U100_1", "U10_10", "U100_10"],
            ["zone1", "zone10"],
            [["U10_1", "U100_1"], ["U10_10", "U100_10"]],
        ),
        (["ws02", "ws01", "t2"], ["Farm 1", "Farm 2"], [["ws01"], ["ws02"]]),
        (["NORTH_ws", "South-ws"], ["north", "south"], [["NORTH_ws"], ["South-ws"]]),
        (["wf1speed", "wf2speed"], ["wf1", "wf2"], [["wf1speed"], ["wf2speed"]]),
        (["u hill", "u dale"], ["hill_power", "dale_power"], [["u hill"], ["u dale"]]),
        (["風 北", "風 南"], ["北", "南"], [["風 北"], ["風 南"]]),
        (["+ ws", "- ws", "load"], ["+", "-"], [["+ ws"], ["- ws"]]),
        (["ws1", "ws3"], ["zone1", "zone2"], []),
    ],
)
def test_a_farms_columns_are_found_by_its_name(names, farms, expected):
    assert own_names(names, farms) == expected


def test_features_that_name_no_farm_are_warned_of():
    with pytest.warns(DiffopfWarning, match="None of the 2 features is named after a farm"):
        assert own_names(["feature u", "feature u (day)", "feature v"], ["a", "b"]) == []


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = small_study(tmp_path_factory.mktemp("study"))
    daily = study.forecast.groupby(study.forecast.index.day).transform("first")
    return replace(study, features=daily.add_suffix(" state").assign(holiday=daily["north"] > 20.0) * 1.0)


def test_only_a_farms_daily_values_are_kept_from_the_wide_network(study):
    table = learn.features(study)
    hidden = table.columns.delete(columns_of(table, study.farms.name).common)
    assert hidden.tolist() == table.filter(like="state").columns.tolist()
    once_a_day = table[table.index.hour == 0]
    assert len(columns_of(once_a_day, study.farms.name).common) == table.shape[1]


def test_a_daily_value_moves_its_own_farm_alone_also_after_saving(study, tmp_path):
    trained = learn.train(study, scenario_count=4, folder=tmp_path, **QUICK)
    loaded, times = learn.Policy.load(tmp_path), study.forecast.index[-24:]
    changed = replace(study, features=study.features.assign(**{"south state": 0.0}))
    with pytest.warns(DiffopfWarning, match="south state is 0"):
        moved = loaded.scenarios(changed, times) != trained.scenarios(study, times)
    assert torch.equal(moved, torch.tensor([False, True]).expand_as(moved))
