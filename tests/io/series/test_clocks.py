"""Time is never shifted in silence: zones wherever they are stated, interval ends, and contradictions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.series_files import advice, assert_series, assert_times, hours, read, write

from diffopf import DiffopfWarning, InputError, read_series

BERLIN, CHICAGO, HOUR = "Europe/Berlin", "America/Chicago", pd.Timedelta(hours=1)
JULY = hours("2030-07-15", 6, "UTC")
warned_advice = partial(advice, kind=DiffopfWarning)


def wall(times, zone=None):
    return (times if zone is None else times.tz_convert(zone)).tz_localize(None)


@pytest.mark.parametrize(
    ("mark", "zone"),
    [(" (UTC)", "UTC"), (" UTC", "UTC"), (" [GMT+2]", BERLIN), ("+02:00", BERLIN), (" (CET/CEST)", BERLIN)],
)
@pytest.mark.parametrize("end", ["%d.%m.%Y %H:%M", "%H:%M:%S"])
def test_a_zone_after_an_interval(tmp_path, mark, zone, end):
    stamps = [f"{time:%d.%m.%Y %H:%M} - {time + HOUR:{end}}{mark}" for time in wall(JULY, zone)]
    assert_times(read(tmp_path, stamps, "MTU", timezone=BERLIN), JULY.tz_convert(BERLIN))


def test_a_year_in_utc_has_no_clock_change(tmp_path):
    times = hours("2030-01-01", 8760, "UTC")
    stamps = times.strftime("%d.%m.%Y %H:%M - ") + (times + HOUR).strftime("%d.%m.%Y %H:%M (UTC)")
    assert_times(read(tmp_path, stamps, "MTU"), times)
    assert_times(read(tmp_path, stamps, "MTU", timezone=BERLIN), times.tz_convert(BERLIN))


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("All times are UTC\ntime", "UTC"),
        ("# timezone: Asia/Tokyo\ntime", "Asia/Tokyo"),
        ("Time zone:;-03:30\n\ntime", "America/St_Johns"),
        ("Wind (updated 15Apr2014 11:07:06) Pacific Time\ntime", "America/Los_Angeles"),
        ("Australian Eastern Standard Time\ntime", "Australia/Brisbane"),
        ("MTU (CET/CEST)", BERLIN),
        ("datetime_beginning_ept", "America/New_York"),
        ("Time (EST)", "Etc/GMT+5"),
    ],
)
def test_a_zone_in_a_heading_title_or_comment(tmp_path, header, zone):
    if "-03:30" in header:
        zone = pd.Timestamp("2030-01-01 00:00-03:30").tz
    attempt = partial(read, tmp_path, wall(JULY, zone), header)
    assert_times(attempt(), wall(JULY, zone))
    assert_times(attempt(timezone=zone), JULY.tz_convert(zone))
    with pytest.warns(DiffopfWarning, match='but timezone is "Europe/London"'):
        assert_times(attempt(timezone="Europe/London"), JULY.tz_convert("Europe/London"))
    assert_times(attempt(**warned_advice(lambda: attempt(timezone="Europe/London"))).tz_convert("UTC"), JULY)


@pytest.mark.parametrize(
    "text",
    [
        "time;wind\nUTC;MW\n{}",
        "time;wind\n{}# Times in UTC\n",
        "date;hour (UTC);wind\n{}",
        "HourUTC;wind\n{}",
    ],
)
@pytest.mark.filterwarnings("ignore:.*they were converted")
def test_other_places_for_a_zone(tmp_path, text):
    spelling = "%Y-%m-%d;%H" if "date" in text else "%Y-%m-%d %H:%M"
    rows = "".join(f"{time:{spelling}};{i / 2}\n" for i, time in enumerate(JULY))
    assert_times(read_series(write(tmp_path, text.format(rows)), timezone=BERLIN), JULY.tz_convert(BERLIN))


@pytest.mark.parametrize(
    "title",
    ["Exported 2030-08-01 10:15 UTC", "WEST zone, IST-Werte", "Production est et ouest", "UTC or local"],
)
def test_words_that_state_no_zone(tmp_path, title):
    times = JULY.tz_convert(BERLIN)
    assert_times(read(tmp_path, wall(times), f"{title}\n\ntime", timezone=BERLIN), times)


def test_a_column_of_zones(tmp_path):
    times = hours("2030-11-03", 4, "America/New_York")
    assert_times(
        read(tmp_path, times.strftime("%Y-%m-%d %H:%M;%Z"), "time;Time Zone"), times.tz_convert("UTC")
    )


def test_standard_time_in_summer(tmp_path):
    attempt = partial(read, tmp_path, wall(JULY, "Etc/GMT+6").strftime("%Y-%m-%d %H:%M CST"))
    assert_times(attempt(**advice(lambda: attempt(timezone="UTC"))), JULY.tz_convert(CHICAGO))
    assert_times(read(tmp_path, wall(JULY) + HOUR, "Time (CET)", timezone="+01:00").tz_convert("UTC"), JULY)


def test_a_heading_that_the_times_refute_gives_way(tmp_path):
    times = hours("2030-11-03", 4, "America/New_York")
    with pytest.warns(DiffopfWarning, match="fit only America/New_York"):
        assert_times(read(tmp_path, wall(times), "Time (EST)", timezone="America/New_York"), times)


def test_the_advice_at_a_clock_change_names_the_right_zone(tmp_path):
    autumn = hours("2030-11-03", 4, "America/Los_Angeles")
    attempt = partial(read, tmp_path, wall(autumn), "Pacific Time\ntime")
    assert_times(attempt(**advice(attempt)), autumn)
    spring = hours("2030-03-10", 4, "Etc/GMT+6")
    with pytest.raises(InputError, match='"UTC-06:00" for standard time'):
        read(tmp_path, wall(spring), timezone=CHICAGO)
    assert read(tmp_path, wall(spring), timezone="UTC-06:00").index.tolist() == spring.tolist()


@pytest.mark.parametrize(
    ("header", "spelling", "options"),
    [
        *(
            (name, "%m/%d/%Y %H:%M", {})
            for name in ("Hour Ending", "HE", "PeriodEnd", "INTERVALENDTIME", "bis")
        ),
        ("Start date;Interval Ending", "%Y-%m-%d;%H:%M", {}),
        ("SETTLEMENTDATE", "%Y/%m/%d %H:%M:%S", {"stamps": "end"}),
        ("date;time", "%Y-%m-%d;%H%M", {"stamps": "end"}),
        ("date;hour;minute", "%Y-%m-%d;%H;%M", {"stamps": "end"}),
    ],
)
@pytest.mark.parametrize("step", ["60min", "5min"])
def test_stamps_that_end_their_interval(tmp_path, header, spelling, options, step):
    edges = pd.date_range("2030-01-15 22:00", periods=30, freq=step)
    stamps = edges[1:].strftime(spelling)
    assert_times(read(tmp_path, stamps, header, **options), edges[:-1])
    assert_times(read(tmp_path, stamps, header, stamps="start"), edges[1:])


@pytest.mark.parametrize(
    "header", ["Time (converted to UTC)", "Weekend time", "Time FIN", "Time to market", "From - to"]
)
def test_headings_that_end_nothing(tmp_path, header):
    assert_times(read(tmp_path, wall(JULY), header), wall(JULY))


def test_what_is_known_to_start_is_not_moved(tmp_path):
    times = wall(JULY)
    intervals = [f"{time} - {time + HOUR}" for time in times]
    assert_times(read(tmp_path, intervals, "Hour Ending", stamps="end"), times)
    with pytest.warns(DiffopfWarning, match='stamps="end" was not applied'):
        assert_times(read(tmp_path, times, "Interval Start", stamps="end"), times)
    days = pd.date_range("2030-01-14", periods=3)
    assert_times(read(tmp_path, days.date, "End date"), days)


def test_the_length_of_an_interval(tmp_path):
    assert_times(read(tmp_path, ["2030-01-15 24:00"], "Hour Ending"), ["2030-01-15 23:00"])
    attempt = partial(read, tmp_path, ["2030-01-15 01:00"], "Period end")
    assert_times(attempt(**advice(attempt)), ["2030-01-15 00:00"])
    with pytest.warns(DiffopfWarning) as caught:
        read(tmp_path, [f"2030-01-15 {t}" for t in ("00:30", "01:00", "01:30", "01:35")], "Period end")
    assert "moved back by the usual step of 30 min" in str(caught[0].message)


def test_numbered_hours_follow_the_option(tmp_path):
    attempt = partial(read, tmp_path, ["2030-01-15;1", "2030-01-15;2"], "date;hour")
    assert_times(attempt(**warned_advice(attempt)), hours("2030-01-15", 2))
    assert_times(attempt(stamps="start"), hours("2030-01-15 01:00", 2))


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        *((CHICAGO, day) for day in ("2030-03-10", "2030-11-03")),
        *((BERLIN, day) for day in ("2030-03-31", "2030-10-27")),
        *(("America/Santiago", day) for day in ("2023-04-02", "2023-09-03")),  # at midnight
    ],
)
@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize("clock", ["old", "new"])
def test_interval_ends_across_clock_changes(tmp_path, zone, day, step, clock):
    first = pd.Timestamp(day, tz="UTC") - 6 * HOUR
    starts, length = pd.date_range(first, first + 20 * HOUR, freq=step).tz_convert(zone), pd.Timedelta(step)
    ends = wall(starts) + length if clock == "old" else wall(starts + length)
    assert_times(read(tmp_path, ends, "Interval ending", timezone=zone), starts)


@pytest.mark.parametrize(
    ("header", "stamps", "zone"),
    [
        ("Hour Ending", [f"10/29/2006 {t}" for t in ("01:00", "02:00", "02:00 DST", "03:00")], CHICAGO),
        ("date;HE", [f"10/29/2006;{hour}" for hour in ("01", "02", "02X", "03")], CHICAGO),
        ("von", [f"29.10.2006 {hour}:00:00" for hour in ("01", "2A", "2B", "03")], BERLIN),
        (
            "Datum;von;bis",
            [f"29.10.2006;{a}:00;{b}:00" for a, b in ((1, "2A"), ("2A", "2B"), ("2B", 3), (3, 4))],
            BERLIN,
        ),
    ],
)
def test_marks_for_a_repeated_hour(tmp_path, header, stamps, zone):
    attempt = partial(read, tmp_path, stamps, header)
    assert list(advice(attempt)) == ["timezone"]
    assert_times(attempt(timezone=zone), hours(f"2006-10-29 {int(zone == BERLIN):02}:00", 4, zone))


def test_a_column_in_utc_beside_a_local_one(tmp_path):
    times = hours("2030-11-03", 6, CHICAGO)
    stamps = [f"{utc};{local}" for utc, local in zip(wall(times, "UTC"), wall(times), strict=True)]
    attempt = partial(read, tmp_path, stamps, "time_utc;time_local")
    assert_times(attempt(timezone=CHICAGO), times)
    assert_times(attempt(timezone=CHICAGO, time_column="time_local"), times)
    with pytest.warns(DiffopfWarning, match="'time_local'.*contradicts 'time_utc'"):
        assert_times(attempt(timezone="America/Denver"), times.tz_convert("America/Denver"))
    with pytest.warns(DiffopfWarning, match="'time_utc'.*contradicts 'time_local'"):
        attempt(timezone="America/Denver", time_column="time_local")


@pytest.mark.parametrize(
    ("header", "second"),
    [
        ("from;to", lambda time: time - HOUR),
        ("from;to", lambda time: time + 2 * HOUR),
        ("time;Hour Ending", lambda time: time.hour),
        ("time;clock", lambda time: f"{time + HOUR:%H:%M}"),
        ("time (UTC);time (CET)", lambda time: time),
    ],
)
def test_a_second_column_that_contradicts_the_first(tmp_path, header, second):
    times = hours("2030-01-15 01:00", 5)
    with pytest.warns(DiffopfWarning, match="line 2.*contradicts"):
        frame = read(tmp_path, [f"{time};{second(time)}" for time in times], header, columns="wind")
    assert_times(frame, times)


def test_the_advice_among_columns_of_times_names_one_that_works(tmp_path):
    attempt = partial(read, tmp_path, [f"2030-07-14 12:00;{t}" for t in wall(JULY)], "issued (UTC);valid")
    assert_times(attempt(**advice(attempt)), wall(JULY))


def test_from_and_to_without_a_header(tmp_path):
    times = hours("2030-01-15", 4)
    for spelling in ("{0:%d.%m.%Y %H:%M:%S};{1:%d.%m.%Y %H:%M:%S}", "{0:%d.%m.%Y};{0:%H:%M};{1:%H:%M}"):
        text = "".join(f"{spelling.format(time, time + HOUR)};{i},5;\n" for i, time in enumerate(times))
        name = f"column {spelling.count(';') + 2}"
        assert_series(read_series(write(tmp_path, text)), times, {name: np.arange(4) + 0.5})


def test_the_day_in_a_title(tmp_path):
    table = "\tHour\t\twind\n" + "".join(f"\t{hour + 1}\t\t{hour / 2}\n" for hour in range(24))
    day = hours("2030-01-15", 24)
    for options in ({}, {"time_column": "Hour"}):
        assert_times(read_series(write(tmp_path, "01/15/30\t\t\tHourly (MW)\n" + table), **options), day)
    with pytest.warns(DiffopfWarning, match="took the day from line 1"):
        assert_times(read_series(write(tmp_path, "Report of January 15, 2030\n" + table)), day)
    for title in ("", "2030-01-15\nExported 2030-02-01\n"):
        with pytest.raises(InputError, match="write that day, and no other, above the header"):
            read_series(write(tmp_path, title + table))


def test_names_over_columns_that_tabs_line_up(tmp_path):
    text = "01/15/30\n\tHE\t\tGEOTHERMAL\tSMALL HYDRO\tWIND TOTAL\t\n"
    text += "\t1\t\t5\t\t6\t\t7\n\t2\t\t8\t\t9\t\t1\n"
    values = {"GEOTHERMAL": [5, 8], "SMALL HYDRO": [6, 9], "WIND TOTAL": [7, 1]}
    assert_series(read_series(write(tmp_path, text)), hours("2030-01-15", 2), values)


@pytest.mark.parametrize("column", ["time", "local_time"])
def test_a_comment_that_gives_each_column_its_zone(tmp_path, column):
    stamps = [f"{utc};{local}" for utc, local in zip(wall(JULY), wall(JULY, BERLIN), strict=True)]
    header = "# time in UTC, local_time in Europe/Berlin\ntime;local_time"
    assert_times(read(tmp_path, stamps, header, time_column=column, timezone=BERLIN), JULY.tz_convert(BERLIN))
