"""Date spellings, numbered periods, time zones, clock changes and gaps."""

import numpy as np
import pandas as pd
import pytest
from support.series_files import assert_series, assert_times, hours, read, write

from diffopf import DiffopfWarning, InputError, read_series

BERLIN = "Europe/Berlin"
NIGHT = hours("2024-01-31 11:00", 15)  # crosses noon, midnight and the month's end
SPRING = hours("2023-03-26", 23, BERLIN)
AUTUMN = hours("2023-10-29", 25, BERLIN)


@pytest.mark.parametrize(
    "spelling",
    [
        *(
            "%Y-%m-%dT%H:%M:%S.000",
            "%Y/%m/%d %H:%M",
            "%Y. %m. %d. %H:%M",
            "%Y年%m月%d日 %H:%M",
            "%Y-%m-%d %H",
        ),
        *("%d.%m.%Y %H:%M", "%d.%m.%y %H.%M", "%d/%m/%Y - %H:%M", "%d-%m-%Y %Hh%M", "%m/%d/%Y %I:%M:%S %p"),
        *("%d-%b-%y %H:%M", "%d%b%Y:%H:%M:%S", "%A, %B %d, %Y %I:%M %p", "%b %d %Y %I%p"),
        *("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%Y%m%d:%H%M", "%Y%m%d%H.0"),
    ],
)
def test_date_spellings(tmp_path, spelling):
    assert_times(read(tmp_path, [time.to_pydatetime().strftime(spelling) for time in NIGHT]), NIGHT)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("MTU (CET/CEST)", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
        ("time", "{0:%Y-%m-%d %H:%M}-{1:%H:%M}"),
        ("time", "{0:%Y-%m-%dT%H:%M}/{1:%Y-%m-%dT%H:%M}"),
        ("Datum von;Datum bis", "{0:%d.%m.%Y %H:%M};{1:%d.%m.%Y %H:%M}"),
        ("IntervalEnd;IntervalStart", "{1};{0}"),
        ("Datum;Anfang;Ende", "{0:%d.%m.%Y};{0:%H:%M};{1:%H:%M}"),
        ("DATE;TIME", "{0:%Y%m%d};{0:%H:%M} to {1:%H:%M}"),
        ("date;Hours", "{0:%d-%m-%Y};{0:%H} - {1:%H}"),
        ("date;time", "{0:%Y-%m-%d};{0:%H%M}"),
        ("date;hour", "{0:%Y-%m-%d};{0.hour}"),
        ("date;Hour Ending", "{0:%m/%d/%Y};{2}:00"),
        ("date;hour", "{0:%Y-%m-%d};{2}"),
        ("Year;Month;Day;Period", "{0.year};{0.month};{0.day};{2}"),
        ("Jahr;Monat;Tag;Stunde;Minute", "{0.year};{0:%b};{0.day};{0.hour};0"),
    ],
)
def test_intervals_and_times_in_several_columns(tmp_path, header, spelling):
    stamps = [spelling.format(time, time + pd.Timedelta(hours=1), time.hour + 1) for time in NIGHT]
    assert_times(read(tmp_path, stamps, header), NIGHT)


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (["3. März 2024", "4 mars 2024", "5 de marzo de 2024", "March 6th, 2024"], ("2024-03-03", 4, "D")),
        (["01.02.24 - 02.02.24", "02.02.24 - 03.02.24"], ("2024-02-01", 2, "D")),
        (["2024-01-31 23:00", "2024-01-31 24:00"], ("2024-01-31 23:00", 2, "h")),
        (["2024-01-31 23:00", "2024-02-01"], ("2024-01-31 23:00", 2, "h")),
        (["2024-01", "2024-02", "2024-03", "2024-04"], ("2024-01-01", 4, "MS")),
        (["45292", "45292,0417", "45292,0833"], ("2024-01-01", 3, "h")),
    ],
)
def test_other_stamps(tmp_path, stamps, times):
    start, count, step = times
    assert_times(read(tmp_path, stamps), pd.date_range(start, periods=count, freq=step))


def test_day_and_month_are_not_guessed(tmp_path):
    stamps = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(
        InputError, match=r"line 2.*'01/02/2024' is 2024-02-01 with dayfirst=True and 2024-01-02"
    ):
        read(tmp_path, stamps)
    assert_times(read(tmp_path, stamps, dayfirst=True), ["2024-02-01", "2024-02-02", "2024-02-03"])
    assert_times(read(tmp_path, stamps, dayfirst=False), ["2024-01-02", "2024-02-02", "2024-03-02"])
    assert_times(read(tmp_path, ["2024-01-02"], dayfirst=True), ["2024-01-02"])


@pytest.mark.parametrize(
    ("header", "stamps", "options", "message"),
    [
        ("time", ["13/01/2024", "01/14/2024"], {}, "line 2.*day first, but line 3.*month first"),
        ("time", ["13/01/2024"], {"dayfirst": False}, "line 2.*set it to True"),
        ("time", ["24/01/05", "24/01/06"], {}, "two-digit year"),
        ("time", ["2023-02-28", "2023-02-29"], {}, "line 3.*not a date"),
        ("time", ["2024-01-01 24:30"], {}, "impossible time"),
        ("time", ["2024-01-01 13:00 PM"], {}, "impossible time"),
        ("time", ["2012061908", "2012063108"], {}, "line 3.*2012-06-31"),
        ("time", ["2012061908", "2012061909", "20120619"], {}, "line 4"),
        ("time", ["2.01206E+09", "2.01206E+09"], {}, "line 2"),
        ("time", ["1", "2"], {}, "no column of times"),
        ("time", ["00:00", "01:00"], {}, "no column of times"),
        ("time", ["2024-01-01 00:00Z", "2024-01-01 01:00"], {}, "line 2.*but line 3.*timezone"),
        ("time", ["2024-01-01 00:00 CST"], {}, "no known time zone"),
        ("issued;valid", ["2024-01-01;2024-01-02"], {}, "time_column='issued'"),
        ("date;period", ["2024-01-01;1", "2024-01-01;2"], {}, "period_minutes"),
        ("date;period", ["2024-01-01;25"], {"period_minutes": 60}, "past the day's end.*timezone"),
        ("date;hour", ["2024-01-01;0", "2024-01-01;24"], {}, "line 3.*past the day's end"),
        ("time", ["2023-03-26 02:00"], {"timezone": BERLIN}, "does not exist.*fixed offset"),
    ],
)
def test_refused_times(tmp_path, header, stamps, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, stamps, header, **options)


def test_time_column_chooses(tmp_path):
    stamps = [f"2024-01-01;{time}" for time in NIGHT]
    assert_times(read(tmp_path, stamps, "issued;valid", time_column="valid"), NIGHT)


def test_period_length_comes_from_a_whole_day_or_the_option(tmp_path):
    times = pd.date_range("2020-01-01", periods=300, freq="5min")
    stamps = [f"2020;1;{1 + i // 288};{1 + i % 288}" for i in range(300)]
    assert_times(read(tmp_path, stamps, "Year;Month;Day;Period"), times)
    assert_times(read(tmp_path, stamps[:30], "Year;Month;Day;Period", period_minutes=5), times[:30])
    with pytest.warns(DiffopfWarning, match="24 periods for one whole day.*period_minutes=60"):
        assert_times(read(tmp_path, stamps[:24], "Year;Month;Day;Period"), hours("2020-01-01", 24))


def test_periods_within_hours(tmp_path):
    stamps = [f"2024-01-31;{1 + i // 4};{1 + i % 4}" for i in range(96)]
    frame = read(tmp_path, stamps, "Delivery Date;Delivery Hour;Delivery Interval")
    assert_times(frame, pd.date_range("2024-01-31", periods=96, freq="15min"))


def test_hours_that_could_start_or_end_are_reported(tmp_path):
    stamps = ["2024-01-31;1", "2024-01-31;2"]
    with pytest.warns(DiffopfWarning, match="neither hour 0 nor hour 24"):
        assert_times(read(tmp_path, stamps, "date;hour"), hours("2024-01-31 01:00", 2))
    assert_times(read(tmp_path, stamps, "date;hour ending"), hours("2024-01-31", 2))


@pytest.mark.parametrize("zone", [BERLIN, "America/New_York", "Asia/Kolkata"])
@pytest.mark.parametrize(
    "spelling", [pd.Timestamp.isoformat, "{:%d.%m.%Y %H:%M %z}".format, pd.Timestamp.timestamp]
)
def test_stated_offsets(tmp_path, zone, spelling):
    times = hours("2023-10-28", 220, zone)
    assert_times(read(tmp_path, map(spelling, times)), times.tz_convert("UTC"))
    assert_times(read(tmp_path, map(spelling, times), timezone=BERLIN), times.tz_convert(BERLIN))


def test_zone_names(tmp_path):
    assert_times(read(tmp_path, AUTUMN.strftime("%Y-%m-%d %H:%M (%Z)")), AUTUMN.tz_convert("UTC"))
    chicago = hours("2023-11-05", 5, "America/Chicago")
    assert_times(read(tmp_path, chicago.strftime("%Y-%m-%d %H:%M %Z"), timezone="America/Chicago"), chicago)
    assert_times(read(tmp_path, AUTUMN.tz_convert(None), "Time (UTC)", timezone=BERLIN), AUTUMN)
    london = hours("2023-07-01", 3, "Europe/London")
    assert_times(read(tmp_path, london.tz_localize(None), "Time (GMT/BST)", timezone="Europe/London"), london)


def test_a_fixed_offset_ignores_clock_changes(tmp_path):
    frame = read(tmp_path, hours("2023-03-26", 5), timezone="+01:00")
    assert_times(frame.tz_convert("UTC"), hours("2023-03-25 23:00", 5, "UTC"))


@pytest.mark.parametrize("zone", [BERLIN, "America/Los_Angeles", "Australia/Sydney", "Europe/Dublin"])
def test_a_year_of_local_times(tmp_path, zone):
    times = hours("2023-01-01", 8760, zone)
    assert_times(read(tmp_path, times.tz_localize(None).astype(str), timezone=zone), times)


def test_a_repeated_hour_in_any_order(tmp_path):
    times = pd.date_range("2023-10-29 01:00", periods=16, freq="15min", tz=BERLIN)
    wall = times.tz_localize(None)
    assert_times(read(tmp_path, wall, timezone=BERLIN), times)
    assert_series(read(tmp_path, wall[::-1], timezone=BERLIN), times, {"wind": np.arange(16)[::-1] / 2})
    with pytest.warns(DiffopfWarning, match="1 time is missing"):
        assert_times(read(tmp_path, wall.delete(5), timezone=BERLIN), times.delete(5))
    with pytest.warns(DiffopfWarning, match="occurs twice.*once in the file"):
        assert_times(read(tmp_path, wall[:6], timezone=BERLIN), times[:6])


def test_clock_changes_without_a_zone_name_the_option(tmp_path):
    with pytest.warns(DiffopfWarning, match="1 time is missing.*clocks go forward.*timezone="):
        assert_times(read(tmp_path, SPRING.tz_localize(None)), SPRING.tz_localize(None))
    calm = "time,wind\n" + "".join(f"{time},0\n" for time in AUTUMN.tz_localize(None))
    with pytest.raises(InputError, match=r"line 5.*same time as line 4.*clocks go back.*timezone="):
        read_series(write(tmp_path, calm))


def test_an_empty_row_for_the_skipped_hour_is_no_gap(tmp_path):
    text = "time,wind\n2023-03-26 01:00,1\n2023-03-26 02:00,\n2023-03-26 03:00,2\n"
    assert_series(read_series(write(tmp_path, text), timezone=BERLIN), SPRING[1:3], {"wind": [1, 2]})


@pytest.mark.parametrize(
    ("times", "numbers"),
    [
        (SPRING, range(1, 24)),
        (AUTUMN, range(1, 26)),
        (SPRING, [1, 2, *range(4, 25)]),
        (AUTUMN, [1, 2, 3, *range(3, 25)]),
    ],
)
@pytest.mark.parametrize("name", ["period", "hour ending"])
def test_numbered_hours_on_a_day_of_23_or_25(tmp_path, times, numbers, name):
    day = times[0].date()
    stamps = [f"{day};{n}" for n in numbers] + [f"{day + pd.Timedelta(days=1)};{n}" for n in range(1, 25)]
    frame = read(tmp_path, stamps, f"date;{name}", timezone=BERLIN)
    assert_times(frame, hours(times[0], len(stamps)))


NUMBERINGS = {  # the heading, the minutes in a row, and the cells of a day's nth row
    "half hours": ("settlement period", 30, lambda n: n + 1),
    "quarters": ("period", 15, lambda n: n + 1),
    "hours from 1": ("hour ending", 60, lambda n: n + 1),
    "hours from 0": ("hour", 60, lambda n: n),
    "periods of an hour": ("hour ending;interval", 15, lambda n: f"{n // 4 + 1};{n % 4 + 1}"),
    "minutes of an hour": ("hour ending;minute", 30, lambda n: f"{n // 2 + 1};{n % 2 * 30}"),
}


@pytest.mark.parametrize("numbering", NUMBERINGS)
@pytest.mark.parametrize(
    ("start", "end", "change"),
    [
        ("2031-03-29", "2031-04-01", "forward"),
        ("2031-03-29", "2031-03-31", "forward"),  # the short day is the last, and leaves no gap
        ("2031-10-25", "2031-10-28", "back"),
    ],
)
def test_a_day_of_23_or_25_numbered_hours_asks_for_the_zone(tmp_path, numbering, start, end, change):
    heading, minutes, cells = NUMBERINGS[numbering]
    times = pd.date_range(start, end, freq=f"{minutes}min", tz="Europe/London", inclusive="left")
    places = times.to_series().groupby(times.date).cumcount()
    stamps = [f"{time:%Y-%m-%d};{cells(place)}" for time, place in places.items()]
    with pytest.warns(DiffopfWarning) if change == "forward" else pytest.raises(InputError) as caught:
        read(tmp_path, stamps, f"date;{heading}")
    message = str(caught[0].message if change == "forward" else caught.value)
    assert f"clocks go {change}" in message
    assert 'timezone="Europe/London"' in message
    assert_times(read(tmp_path, stamps, f"date;{heading}", timezone="Europe/London"), times)


def test_a_lone_short_day_asks_for_its_period_and_its_zone(tmp_path):
    stamps = [f"2031-03-30;{n}" for n in range(1, 47)]
    with pytest.raises(InputError, match=r"period_minutes.*timezone too if clocks change"):
        read(tmp_path, stamps, "date;period")
    with pytest.warns(DiffopfWarning, match="line 47.*day of 23 hours.*timezone="):
        read(tmp_path, stamps, "date;period", period_minutes=30)
    wednesday = [stamp.replace("03-30", "03-26") for stamp in stamps]  # a file that just stops there
    assert len(read(tmp_path, wednesday, "date;period", period_minutes=30)) == 46


def test_gaps_are_counted_and_not_filled(tmp_path):
    times = NIGHT.delete([3, 4, 9])
    with pytest.warns(DiffopfWarning, match=r"3 times are missing.*60 min.*13:00:00 \(line 4\) and.*16:00"):
        assert_times(read(tmp_path, times), times)


def test_a_time_off_the_step_is_reported(tmp_path):
    times = NIGHT.insert(2, pd.Timestamp("2024-01-31 12:20"))
    with pytest.warns(DiffopfWarning, match="line 4.*off the usual step"):
        assert_times(read(tmp_path, times), times)
