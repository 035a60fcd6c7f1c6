import json

import pytest

import kermack as km
from kermack.cli.app import run

TEXT = 'date,land,"new, all"\n2020-03-11,"Korea, South",3\n2020-03-12,"Korea, South",-1\n2020-03-11,Peru,4\n'
KOREA = ["data", "d.csv", "--where", "land=korea, south", "--column", "new, all"]


@pytest.fixture(autouse=True)
def _file(folder):
    (folder / "d.csv").write_text(TEXT)


def test_the_table_goes_to_output_and_notes_to_errors(capsys):
    assert run(KOREA) == 0
    printed = capsys.readouterr()
    assert printed.out == 'date,"new, all"\n2020-03-11,3\n2020-03-12,-1\n'
    assert "warning: `new, all` is negative" in printed.err


def test_json_and_a_picture(folder, capsys):
    assert run([*KOREA, "--where", "Land=Peru", "--sum", "--json", "--plot", "d.svg"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["times"], document["values"]) == (["2020-03-11", "2020-03-12"], {"new, all": [7, None]})
    assert "new, all" in (folder / "d.svg").read_text()


@pytest.mark.parametrize("options", [[], ["--where", "land"], ["--dates", "x"], ["--sum", "-o", "d.csv"]])
def test_bad_input_has_status_2(folder, options):
    assert run(["data", "d.csv", *options]) == 2
    assert (folder / "d.csv").read_text() == TEXT


def test_the_result_in_python():
    with pytest.warns(km.KermackWarning, match="negative"):
        result = km.data("d.csv", where={"land": "Korea, South"})
    assert str(result).startswith("d.csv: 2 rows, 0 missing values")
    assert result.to_frame()["date"].dt.day.tolist() == [11, 12]
    assert result.plot().lines[0].get_ydata().tolist() == [3, -1]
    assert not result["new, all"].flags.writeable
