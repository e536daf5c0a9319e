"""Columns of times and dates: one reading is read, and any other is shown or refused."""

import datetime

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from patchpop import InputError, Model, PatchpopWarning, Series, Species
from patchpop.files.dates import TimeKeys, times_in
from patchpop.files.sheet import Sheet

OLD_DATES = pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 counts in nanoseconds")


def read(cells, **keys):
    sheet = Sheet(["time"], {row: [cell] for row, cell in enumerate(cells, 2)}, ",")
    return times_in(sheet, "time", TimeKeys(**keys))[0].tolist()


@pytest.mark.parametrize(
    ("cells", "keys", "times"),
    [
        (["24-03-01", "24-03-31"], {"date_format": "%y-%m-%d"}, [0, 30]),
        (["85-03-01", "85-03-31"], {}, [0, 30]),
        (["01/03/24", "31/03/24"], {"day_first": True}, [0, 30]),
        (["202311", "202401"], {"date_format": "%Y%m", "origin": 202311}, [0, 61]),
        (["03/2024", "04/2024"], {"date_format": "%m/%Y", "origin": "2024-02-29"}, [1, 32]),
        (["2024-01", "2024-03"], {}, [0, 60]),
        (["1-Mar-24"], {"origin": "28 February 2024"}, [2]),
        (["28/02/2024", "01/03/2024 6:00 pm"], {}, [0, 2.75]),
        (["2024-03-01 23:00", "2024-03-01 24:00"], {"unit": "hour"}, [0, 1]),
        (["2024-03-31T00:00+02:00", "2024-04-01T00:00+03:00"], {"unit": "hour"}, [0, 23]),
        (["2024-03-01T06:00:00+02:00"], {"origin": "2024-03-01"}, [0.25]),
        (["2024-03-01T06:00:00+02:00"], {"origin": "2024-03-01T04:00:00Z"}, [0]),
        (["2023-03-01T00:00+02:00", "2024-03-01T00:00+02:00"], {"unit": "year"}, [0, 1]),
        (["2022-01-01", "2023-01-01"], {"unit": "year", "origin": "2020-01-01"}, [2, 3]),
        (["2020-01-01", "2020-07-02"], {"unit": "year"}, [0, 0.5]),
        (["2020-02-29", "2021-02-28", "2024-02-29"], {"unit": "year"}, [0, 1, 4]),
        pytest.param(["1659-01-01", "2300-01-01"], {"unit": "year"}, [0, 641], marks=OLD_DATES),
    ],
)
def test_what_has_one_reading_is_read(cells, keys, times):
    assert read(cells, **keys) == times


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["24-03-01", "24-03-31"], "'24-03-01' was read as 24 March 2001, and '24-03-31' as 24 M"),
        (["2009-10", "2010-11"], "read as 1 October 2009.*season"),
        (["202311", "202401"], "plain numbers, from 202311 to 202401"),
        (["202403010030", "202403010100"], "%Y%m%d%H%M"),
    ],
)
def test_a_doubtful_reading_is_shown(cells, message):
    with pytest.warns(PatchpopWarning, match=message) as heard:
        read(cells)
    assert "date_format" in str(heard[0].message)


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["15/06/68", "15/06/69"], {}, "century is in doubt"),
        (["15/06/66", "15/06/67"], {"origin": "1966-01-01"}, "century is in doubt"),
        (["2024-03-01", "2024-03-02", "today"], {}, "row 4: time is 'today'"),
        (["2024-03-01", "now"], {"date_format": "%Y-%m-%d"}, "row 3: time is 'now'"),
        (["2024-03-01 10:00", "2024-03-02 99:99"], {}, "row 3: .*99:99"),
        (["03/2024", "04/2024"], {"origin": "2024-03-01"}, "'03/2024'.*date_format"),
        (["01/02/2024", "01/03/2024"], {}, "day_first.*date_format"),
        (["2024-03-01T00:00+02:00", "2024-03-02"], {}, "Give every row its zone"),
        (["2024-03-01"], {"origin": "today"}, "origin must be a date"),
        (["2024-03-01"], {"date_format": "%Q"}, "date_format = '%Q'"),
        (["3", "4"], {"unit": "day"}, "numbers, such as '3'"),
    ],
)
def test_the_rest_is_refused(cells, keys, message):
    with pytest.raises(InputError, match=message):
        read(cells, **keys)


@settings(max_examples=40)
@given(
    st.lists(
        st.dates(datetime.date(1975, 1, 1), datetime.date(2020, 1, 1)), min_size=1, max_size=4
    ),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%y%m%d", "%d %b %y", "%j/%Y"]),
)
def test_dates_come_back_in_any_format(dates, date_format):
    cells = [date.strftime(date_format) for date in dates]
    assert read(cells, date_format=date_format) == [(date - min(dates)).days for date in dates]


def test_a_series_uses_a_column_headed_patch():
    rows = pd.DataFrame({"time": [0, 0, 1, 1], "Patch": list("abab"), "v": [0, 5, 0, 5]})
    species, series = {"N": Species(death="v")}, {"v": Series(file=rows)}
    model = Model(patches=["a", "b"], until=1, species=species, series=series)
    assert model.series["v"].table["patch"] == ("a", "b", "a", "b")
