"""Compare forecasters on the measured GEFCom2012 wind farms, placed on the paper's 30-bus grid.

DATA is the folder of your copy of the competition's wind track: train.csv, test.csv with the solution, and
windforecasts_wf1.csv to windforecasts_wf7.csv.
"""

import shutil
from pathlib import Path

import comparison
import pandas as pd
from methods import Settings
from recent_wind import NOTICE, recent_mean

import diffopf

FARMS = [f"wp{number}" for number in range(1, 8)]
SPLIT = ("2011-01-01", "2011-07-01")  # 18 months, 6 months, and a whole year to test on
SETTINGS = Settings(
    point={"learning_rate": 0.01, "weight_decay": 1.0},
    scenarios={"learning_rate": 0.003, "weight_decay": 1.0},
    hourly_for_tail={"learning_rate": 0.2, "batch_size": 1024},
    focused_point={"learning_rate": 0.01, "cost_weight": 1.0},
    focused_scenarios={"learning_rate": 0.003, "cost_weight": 1.0},
    focused_on_tail={"learning_rate": 0.01, "batch_size": 256},
)


def read_stamped(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Give the folder with the competition's wind files.")
    table = pd.read_csv(path, dtype={"date": str})
    return table.assign(date=pd.to_datetime(table["date"], format="%Y%m%d%H"))


def day_ahead(runs: pd.DataFrame) -> pd.DataFrame:
    """For each hour, the wind of the newest weather run that was issued by noon of the day before."""
    runs = runs.assign(time=runs["date"] + pd.to_timedelta(runs["hors"], unit="h")).dropna()
    known = runs[runs["date"] <= runs["time"].dt.normalize() - NOTICE]
    return known.sort_values("date").groupby("time")[["ws", "u", "v"]].last()


def with_recent_wind(weather: pd.DataFrame, actual: pd.DataFrame) -> pd.DataFrame:
    """Add two weeks' mean output and forecast speed, which together show how a farm is running."""
    series = (actual.add_suffix(" output"), weather.filter(like=" ws"))
    recent = [recent_mean(frame, "14D", weather.index).add_suffix(" lately") for frame in series]
    return weather.join(recent).dropna()


def prepare(data: Path, folder: Path) -> Path:
    """Write the study and its series to ``folder``, and return the study's path."""
    measured = pd.concat([read_stamped(data / name) for name in ("train.csv", "test.csv")])
    weather = [
        day_ahead(read_stamped(data / f"windforecasts_wf{number}.csv")).add_prefix(f"{farm} ")
        for number, farm in enumerate(FARMS, 1)
    ]
    actual = measured.set_index("date")[FARMS].sort_index().rename_axis("time")
    folder.mkdir(parents=True, exist_ok=True)
    actual.to_parquet(folder / "actual.parquet")
    with_recent_wind(pd.concat(weather, axis=1), actual).to_parquet(folder / "features.parquet")
    return Path(shutil.copyfile(Path(__file__).with_suffix(".toml"), folder / "study.toml"))


if __name__ == "__main__":
    parser = comparison.parser(__doc__, "runs/gefcom2012")
    parser.add_argument("data", type=Path, metavar="DATA")
    arguments = parser.parse_args()
    comparison.run(diffopf.load_study(prepare(arguments.data, arguments.out)), SPLIT, SETTINGS, arguments)
