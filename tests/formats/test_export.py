from pathlib import Path

import numpy as np
import pytest
from support import files_in

import kermack as km
from kermack.formats.export import Table, jsonable
from kermack.formats.files import write_file, write_files


def test_csv_has_full_precision_empty_gaps_and_no_formulas():
    table = Table(("x", "name"), (np.array([1 / 3, np.nan]), ("=1+1", "a,b")))
    assert table.to_csv() == 'x,name\n0.3333333333333333,\'=1+1\n,"a,b"\n'


def test_json_has_no_nan():
    assert jsonable({"a": np.array([1, np.nan, np.inf])}) == {"a": [1, None, None]}


def test_a_failed_write_leaves_the_old_file_whole(folder, fill_disk):
    write_file("out.csv", "old")
    fill_disk()
    with pytest.raises(km.InputError, match="No space left"):
        write_file("out.csv", "new")
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("out.csv", "old")]


@pytest.mark.parametrize("locked", ["b", "c"])
def test_a_failed_rename_undoes_the_earlier_ones(folder, monkeypatch, locked):
    write_files({Path(name): "old" for name in "abc"})
    before, rename = files_in(folder), Path.replace

    def unless_locked(path, target):
        if locked in (path.name, target.name):
            raise PermissionError(13, "Permission denied")
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", unless_locked)
        with pytest.raises(km.InputError, match=f"cannot write {locked}: Permission denied"):
            write_files({Path(name): "new" for name in ("a", "added", "b", "c")})
    assert files_in(folder) == before
    write_files({Path(name): "new" for name in "abc"})
    assert files_in(folder) == dict.fromkeys(before, b"new")
