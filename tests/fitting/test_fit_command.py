"""From an agency's file to a fitted model file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import files_in, sir

import kermack as km
from kermack.cli.app import run

MODEL = """\
# An outbreak in a village.
[compartments]
S = "1000 - I"   # the rest
I = { value = 3, fit = [0, 50] }  # unknown
R = 0

[parameters]
β = { value = 0.6, fit = [0, 2] }   # per day
gamma = 0.2                         # to be freed

[flows]
"S -> I" = "β*S*I/1000"
"I -> R" = "gamma*I"
"""


@pytest.fixture
def files(folder):
    ill = km.simulate(sir(), until=59, every=1)["I"]
    rows = [
        f"Yonne;{day:%d.%m.%Y};{count:.6f}".replace(f"{count:.6f}", f"{count:.6f}".replace(".", ","))
        for day, count in zip(pd.date_range("2021-01-05", periods=60), ill, strict=True)
    ]
    Path("cases.csv").write_text(
        "\n".join(["Daily report", "", "Region;Date;Ill", *rows, "Aube;05.01.2021;7"]), encoding="utf-16"
    )
    Path("model.toml").write_text(MODEL, encoding="utf-8")
    Path("out").mkdir()
    return [
        "fit",
        "model.toml",
        "cases.csv",
        "--series",
        "ill=I",
        "--where",
        "region=yonne",
        "--free",
        "gamma=0:1",
        "--starts",
        "2",
    ]


def test_the_fitted_file_keeps_its_comments_and_serves_other_commands(files, capsys):
    assert run([*files, "-o", "out/fitted.toml", "--plot", "fit.png"]) == 0
    printed, text = json.loads(capsys.readouterr().out), Path("out/fitted.toml").read_text(encoding="utf-8")
    assert printed["parameters"]["β"] == pytest.approx({"value": 0.3, "low": 0.3, "high": 0.3}, rel=1e-5)
    assert (printed["R0"]["value"], printed["nrmse"]["ill"] < 1e-6) == (pytest.approx(3), True)
    assert all(
        comment in text
        for comment in (
            "# An outbreak in a village.",
            '"1000 - I"   # the rest',
            "# unknown",
            "# per day",
            "# to be freed",
            '"../cases.csv"',
        )
    )
    fitted = km.load("out/fitted.toml")
    assert [*fitted.parameters.values(), fitted.compartments["S"]] == pytest.approx([0.3, 0.1, 990])
    assert np.array_equal(km.simulate(fitted).plot()[0].lines[1].get_xdata(), np.arange(60))


def test_inputs_are_not_overwritten_unasked(files):
    assert [run([*files, "-o", name]) for name in ("model.toml", "./out/../model.toml", "cases.csv")] == [
        2,
        2,
        2,
    ]
    assert Path("model.toml").read_text(encoding="utf-8") == MODEL
    assert run([*files, "-o", "model.toml", "--overwrite", "--intervals", "none"]) == 0
    assert km.load("model.toml").parameters["gamma"] == pytest.approx(0.1)


def test_columns_are_matched_by_name_or_listed(files, capsys):
    assert run([word for word in files if word not in ("--series", "ill=I")]) == 2
    assert "The columns are `Ill`" in capsys.readouterr().err
    km.simulate(sir(), until=40, every=1).to_frame()[["t", "I"]].rename(columns=str.lower).to_csv(
        "tidy.csv", index=False
    )
    assert list(km.fit("model.toml", "tidy.csv", free="gamma", starts=1, intervals="none").nrmse) == ["i"]


@pytest.mark.parametrize("output", ["out/fitted.toml", "out/fit.json", "model.toml"])
def test_a_failed_write_leaves_the_old_file_whole(files, folder, fill_disk, capsys, output):
    Path(output).write_text(MODEL, encoding="utf-8")
    before = files_in(folder)
    fill_disk()
    assert run([*files, "-o", output, "--overwrite", "--intervals", "none"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert files_in(folder) == before
