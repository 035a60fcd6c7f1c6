"""The examples in the README, the manual and `examples/` run as written."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import kermack as km
from kermack.cli.app import run

ROOT = Path(__file__).parent.parent


def blocks(language):
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    pattern = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    return [block for page in pages for block in pattern.findall(page.read_text(encoding="utf-8"))]


def test_model_files(folder):
    for block in blocks("toml"):
        Path("model.toml").write_text(block, encoding="utf-8")
        assert km.report("model.toml").failures == ()
    assert blocks("toml")[0] == (ROOT / "examples" / "flu.toml").read_text()


def test_python(folder):
    for block in blocks("python"):
        Path("example.py").write_text(block, encoding="utf-8")
        assert isinstance(runpy.run_path("example.py")["model"], km.Model)


def test_commands(folder):
    lines = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    assert {run(line[1:]) for line in lines if line[0] == "kermack"} == {0}


@pytest.mark.parametrize("name", km.__all__)
def test_every_public_name_exists_and_is_in_the_manual(name):
    assert getattr(km, name).__name__ == name
    assert re.search(rf"\b{name}\b", (ROOT / "docs" / "python.md").read_text(encoding="utf-8"))
