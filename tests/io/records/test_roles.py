"""A record gives the same times, outputs and inputs, however it was written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dre_tt import InputError, Notice
from dre_tt.io.records.roles import read_record

TIMES, OUTPUTS, INPUTS = [0, 0.5, 2], [[1.5, -1], [2.5, -2], [3.5, -3]], [[7], [8], [9]]
VALUES = ["1.5,-1", "2.5,-2", "3.5,-3"]


def lines(header, times=TIMES, pattern="{t},{y}", separator=","):
    rows = [pattern.format(t=t, y=y, j=j, u=7 + j) for j, (t, y) in enumerate(zip(times, VALUES, strict=True))]
    return "\n".join([*filter(None, [header]), *rows, ""]).replace(",", separator)


def read(tmp_path, content, **choices):
    (tmp_path / "log.csv").write_text(content, encoding="utf-8")
    return read_record(tmp_path / "log.csv", 2, 1, **choices)


MIDNIGHT = ["23:59:59", "23:59:59.5", "00:00:01"]
DATES = [f"2025-{day} {time}" for day, time in zip(["06-30", "06-30", "07-01"], MIDNIGHT, strict=True)]
MILLISECONDS = [0, 500, 2000]
ORDINARY = {
    "bare": lines(""),
    "a row index": lines(",time,a,b", pattern="{j},{t},{y}"),
    "a row index before an unknown name": lines(",tau,a,b,", pattern="{j},{t},{y}").replace("tau", "Zeit"),
    "R's row index": lines('"t","a","b"', pattern='"{j}",{t},{y}'),
    "the time last": lines("a,b,Time (s)", pattern="{y},{t}"),
    "a unit in the name": lines("time_ms,a,b", MILLISECONDS),
    "Arduino's millis": lines("millis,a,b", MILLISECONDS),
    "a unit between blanks": lines("t [ms],a [V],b [V]", MILLISECONDS, separator=" "),
    "a unit in a comment": lines("# time [ms],a,b", MILLISECONDS),
    "a row of units": lines("t,a,b\nms,1,1", MILLISECONDS),
    "settings": lines("Points\n3\nGain,10,10\nTIME,CH1,CH2"),
    "settings and no names": lines("Interval,0.5\nOffset,0,0"),
    "dates": lines("when,a,b", DATES),
    "dates and no header": lines("", DATES),
    "dates between blanks": lines("when,a,b", DATES, separator=" "),
    "a date and a time": lines("Date,Time,a,b", [date.replace(" ", ",") for date in DATES]),
    "a zone that changes": lines(
        "t,a,b", ["2025-03-30T01:59:59+01:00", "2025-03-30T00:59:59.5Z", "2025-03-30T03:00:01+02:00"]
    ),
    "German dates": lines(
        "Zeit,a,b", [f"{d}.2025 {t}" for d, t in zip(["01.02", "01.02", "02.02"], MIDNIGHT, strict=True)], separator=";"
    ),
    "American dates": lines("t,a,b", ["6/30/2025 11:59:59 PM", "6/30/2025 11:59:59.5 PM", "7/1/2025 12:00:01 AM"]),
    "months by name": lines(
        "t,a,b", [date.replace("2025-06-30", "30 Jun 2025").replace("2025-07-01", "1 July 2025") for date in DATES]
    ),
    "times of day": lines("t,a,b", MIDNIGHT),
    "durations": lines("t,a,b", ["0 days 23:59:59", "0 days 23:59:59.500000", "1 days 00:00:01"]),
    "nanoseconds since 1970": lines("stamp,a,b", [1751327999000000001 + 10**6 * t for t in MILLISECONDS]),
    "milliseconds since 1970": lines("", [1751327999001 + t for t in MILLISECONDS]),
    "a column of text": lines("t,status,a,b", pattern="{t},OK,{y}"),
    "decimal commas": lines("t,a,b", separator=";").replace(".", ","),
    "a byte order mark and CRLF": "\ufeff" + lines("t [ms],a,b", MILLISECONDS).replace("\n", "\r\n"),
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_gives_the_clean_record(tmp_path, content):
    record = read(tmp_path, content)
    assert_allclose(record.times, TIMES, atol=1e-12)
    assert record.outputs.tolist() == OUTPUTS and record.inputs is None


@pytest.mark.parametrize(
    ("content", "choices"),
    [
        (lines("t,a,b,force", pattern="{t},{y},{u}"), {}),
        (lines("t,u_1,x_1,y_1,y_2", pattern="{t},{u},0,{y}"), {}),
        (lines("room,f [N],a,b,tau", pattern="21,{u},{y},{t}"), {"time": "tau", "outputs": "a, b", "inputs": "f"}),
        (lines("", pattern="21,{u},{y},{t}"), {"time": "5", "outputs": "3,4", "inputs": "2"}),
    ],
)
def test_inputs_by_order_by_name_and_by_choice(tmp_path, content, choices):
    record = read(tmp_path, content, **choices)
    assert (record.times.tolist(), record.outputs.tolist(), record.inputs.tolist()) == (TIMES, OUTPUTS, INPUTS)


def test_the_description_names_each_column_and_an_input_can_be_declined(tmp_path):
    content = lines("t [ms],a,b,room", MILLISECONDS, "{t},{y},21").replace("2.5", "")
    said = read(tmp_path, content).description
    assert "3 rows with 1 gaps, from t = 0 to 2" in said and "milliseconds" in said and "inputs      'room'" in said
    assert read(tmp_path, content, inputs="").inputs is None


@pytest.mark.parametrize(
    ("content", "choices", "message"),
    [
        (lines("t,a,b").replace("1.5", "1.5x"), {}, "line 2 has '1.5x'"),
        (lines("t,a,b").replace("0,1.5", "O,1.5"), {}, "line 2 has 'O'"),
        (lines("t,a,b").replace("0.5,", ","), {}, "line 3 has no time"),
        (lines("t,a,b", [0, 2, 1]), {}, "line 4 goes back in time"),
        (lines("t,a,b", separator=" ").replace(" 2.5", ""), {}, "line 3 has 2 entries of 3"),
        (lines("t,a,b", ["01/02/2025", "01/03/2025", "01/04/2025"]), {}, "whether the day or the month"),
        (lines("t,a,b", DATES).replace("07-01", "07-41"), {}, "line 4 has '2025-07-41"),
        (lines(",tau,a,b", pattern="{j},{t},{y}"), {}, "--time 1 or --time 2"),
        (lines("t,a,b,u", pattern="{t},{y},{u}").replace(",8", ","), {}, "line 3 has a gap in the input 'u'"),
        (lines("t,a,b", ["Mon", "Tue", "Wed"]), {}, "'t' has 'Mon', which is no time"),
        (lines("t,v,a,b", pattern="{t},{u} V,{y}"), {}, "'v' has '7 V'; remove the unit"),
        (lines("t,a,b"), {"outputs": "a,c"}, "'c', which is no column; choose from 't', 'a', 'b'"),
        (lines("t,a,b"), {"outputs": "a"}, "names 1 columns, but the model needs 2"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line_and_cause(tmp_path, content, choices, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **choices)


@pytest.mark.parametrize(
    ("content", "message"), [(lines("0,1,2"), "taken for a header"), (lines("t,a,b") + "2.5,4", "last line, 5")]
)
def test_what_is_left_out_in_doubt_gets_a_notice(tmp_path, content, message):
    with pytest.warns(Notice, match=message):
        assert read(tmp_path, content).outputs.tolist() == OUTPUTS


def test_numbers_that_may_be_the_dates_of_a_spreadsheet_get_a_notice(tmp_path):
    with pytest.warns(Notice, match="spreadsheet's dates"):
        read(tmp_path, lines("Date,a,b", [45821 + t for t in TIMES]))


def test_gaps_at_the_end_of_a_row_are_kept(tmp_path):
    assert np.isnan(read(tmp_path, lines("t,a,b") + "3,4,").outputs[-1]).tolist() == [False, True]
