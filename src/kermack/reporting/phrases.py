"""Numbers, times and lists as a report's sentences and tables give them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from kermack.formats.export import readable, significant
from kermack.model.model import Model


def rough(value: float) -> str:
    return readable(significant(value, 3), 3)


def shortened(values: Iterable[float], digits: int) -> list[float]:
    return [significant(value, digits) for value in values]


def listed(phrases: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def moment(model: Model, time: float) -> str:
    date = model._parsed.time.date(time)
    return f"{date.day} {date:%B %Y}" if date else f"t = {readable(time, 4)}"
