from pathlib import Path

import numpy as np
import pytest

import kermack as km
from kermack.formats.export import Table, jsonable
from kermack.formats.files import write_file


def test_csv_has_full_precision_empty_gaps_and_no_formulas():
    table = Table(("x", "name"), (np.array([1 / 3, np.nan]), ("=1+1", "a,b")))
    assert table.to_csv() == 'x,name\n0.3333333333333333,\'=1+1\n,"a,b"\n'


def test_json_has_no_nan():
    assert jsonable({"a": np.array([1, np.nan, np.inf])}) == {"a": [1, None, None]}


def test_a_failed_write_leaves_the_old_file_whole(folder, monkeypatch):
    write_file("out.csv", "old")

    def disk_full(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", disk_full)
    with pytest.raises(km.InputError, match="No space left"):
        write_file("out.csv", "new")
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("out.csv", "old")]
