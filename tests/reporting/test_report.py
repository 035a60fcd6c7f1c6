import re
from html.parser import HTMLParser

import pytest
from support import equations, sir

import kermack as km


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_turkey_report_is_whole_and_self_contained(folder):
    result = km.report("seird-turkey", "turkey.html")
    page = Page((folder / "turkey.html").read_text(encoding="utf-8"))
    assert result.failures == ()
    assert page.tags.count("svg") == 3
    assert "mfrac" in page.tags
    assert "script" not in page.tags
    ids = [value for name, value in page.attributes if name == "id"]
    links = {value for name, value in page.attributes if name in ("href", "src")} - {"data:,"}
    assert len(ids) == len(set(ids))
    assert links <= {f"#{name}" for name in ids}
    assert not re.search("https?://", result.html)
    assert str(km.load("seird-turkey")._parsed.data.file.parent) not in result.html
    for expected in (f"{km.analyze('seird-turkey').R0.value:.6g}", "disease-free", "0.51 %", "25 April 2020"):
        assert expected in page.text
    assert "<code>" not in page.text


@pytest.mark.parametrize("name", ["sir", "seird", "vector-host"])
def test_a_report_is_the_same_every_time(name):
    first = km.report(name)
    assert first.failures == ()
    assert first.html == km.report(name).html


def test_users_text_stays_text(folder):
    nasty = r"<script>x</script> 50% $\frac$ --> {{ 7*7 }}"
    (folder / "d.csv").write_text(f"day,{nasty}\n1,12\n")
    data = {"file": "d.csv", "series": {nasty: "I"}}
    model = sir(name=nasty, description=nasty, beta={"description": nasty}, time={"unit": nasty}, data=data)
    page = Page(km.report(model).html)
    assert "script" not in page.tags
    assert page.text.count(nasty) >= 6


def test_a_failed_part_is_said_and_the_rest_appears():
    result = km.report(equations({"y": 1}, y="y^2"))
    assert len(result.failures) == 1
    assert "grows without bound" in result.html
    assert "Equilibria and stability" in result.html


def test_a_second_wave_is_not_called_under_control():
    reopened = sir(I=0.1, beta={"values": [0.3, 0.05, 0.4], "breaks": [10, 30]}, time={"until": 300})
    assert not any("below 1" in sentence for sentence in km.report(reopened).findings)


def test_show_keeps_the_authors_order():
    description = km.show("seird")
    assert "D^0.9 s = b - beta*i*s + delta*r - mu*s" in repr(description)
    assert r"D^{0.9} s &= b - \beta\,i\,s + \delta\,r - \mu\,s" in description.latex
