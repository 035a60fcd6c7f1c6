"""The options that say how to read a data file."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Option

from kermack.errors import InputError, quoted

Time = Annotated[str | None, Option(metavar="COLUMN", help="The column of times; by default it is found.")]
Where = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep only matching rows. Repeatable.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")]
Sum = Annotated[bool, Option("--sum", help="Add the rows that share a time, such as regions.")]
Partial = Annotated[bool, Option("--partial", help="Like --sum, but also where a part is missing.")]
Sort = Annotated[bool, Option("--sort", help="Accept times in any order.")]
Since = Annotated[str | None, Option(metavar="TIME", help="Leave out rows before this date or number.")]
Until = Annotated[str | None, Option(metavar="TIME", help="Leave out rows after this date or number.")]
Dates = Annotated[
    str | None,
    Option(metavar="FORM", help="dmy, mdy, ymd, yw (year and week), serial (Excel's) or number."),
]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: point or comma.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The text's encoding, such as cp1254.")]


def data_keys(*, where: list[str] | None, **options: str | bool | None) -> dict[str, Any]:
    """The options that were given, as keys of `[data]`."""
    filters: dict[str, list[str]] = {}
    for entry in where or []:
        column, equals, value = (part.strip() for part in entry.partition("="))
        if not (column and equals):
            raise InputError(
                f"--where {quoted(entry)} is not COLUMN=VALUE; write, say, `--where country=Peru`"
            )
        column = next((known for known in filters if known.casefold() == column.casefold()), column)
        filters.setdefault(column, []).append(value)
    return {key: value for key, value in {**options, "where": filters}.items() if value}
