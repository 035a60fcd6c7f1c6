import numpy as np
import pytest
from support import sir

import kermack as km
from kermack.formats.observations import read_observations

CLEAN = "date,cases\n2020-03-11,1\n2020-03-12,\n2020-03-14,5.5\n"


def read(folder, text, encoding="utf-8", **data):
    (folder / "d.csv").write_bytes(text.encode(encoding))
    data = {"file": "d.csv", "time": "date", "series": {"cases": "I"}} | data
    parsed = sir(time={"start": "2020-03-10"}, data=data)._parsed
    return read_observations(parsed.data, parsed.time)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace("\n", "\r\n"),
        CLEAN.replace(",", "\t").replace("-03-", "/3/"),
        "\n Cases , DATE \n5.5,2020-03-14\n\nNA,2020-03-12\n1,2020-03-11T00:00:00\n,\n",
        "date,cases\n1,1\n2\n4,5.5",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ordinary_variations_read_alike_and_missing_is_not_zero(folder, text, encoding):
    observations = read(folder, text, encoding)
    np.testing.assert_array_equal(observations.times, [1, 2, 4])
    np.testing.assert_array_equal(observations.columns["cases"], [1, np.nan, 5.5])


def test_a_point_that_may_mark_thousands_is_not_guessed(folder):
    with pytest.raises(km.InputError, match=r"line 3: the point in `1\.236`"):
        read(folder, "date;cases\n1;947\n2;1.236\n")


def test_where_picks_rows(folder):
    text = "date,place,cases\n1,Ankara,3\n1,Izmir,4\n"
    assert read(folder, text, where={"place": "izmir"}).columns["cases"].tolist() == [4]
    with pytest.raises(km.InputError, match="did you mean `Ankara`"):
        read(folder, text, where={"place": "Ankra"})
    with pytest.raises(km.InputError, match=r"line 3: .* repeats"):
        read(folder, text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cases", "case", "did you mean `case`"),
        ("5.5", "5,5", "line 4: more cells"),
        ("5.5", "many", "line 4: cannot read `many`"),
        ("2020-03-11", "11/03/2020", "line 2: cannot read the time"),
    ],
)
def test_refusal(folder, old, new, message):
    with pytest.raises(km.InputError, match=message):
        read(folder, CLEAN.replace(old, new))
