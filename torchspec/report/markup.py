"""HTML in which every string is escaped, unless it is marked as markup."""

import html
from collections.abc import Iterable, Sequence

_LONGEST = 600


class Markup(str):
    """Text that is HTML already."""


def escaped(content: object) -> Markup:
    if isinstance(content, Markup):
        return content
    text = str(content)
    text = text if len(text) <= _LONGEST else text[:_LONGEST] + "…"
    if not text.isprintable():
        text = "".join(c if c.isprintable() else " " for c in text)
    return Markup(html.escape(text))


def joined(parts: Iterable[object]) -> Markup:
    return Markup("".join(escaped(part) for part in parts if part is not None))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In attribute names "_" stands for "-", and `class_` for `class`."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escaped(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{listed}>{joined(children)}" + ("" if name in ("img", "input") else f"</{name}>"))


def table_row(cells: Sequence[object], **attributes: object) -> Markup:
    return tag("tr", Markup("".join(f"<td>{escaped(cell)}</td>" for cell in cells)), **attributes)


def table(header: Sequence[object], rows: Iterable[Sequence[object]], class_: str | None = None) -> Markup:
    """A row is its cells, or what `table_row` made of them."""
    head = tag(
        "thead", Markup("".join(f"<th>{escaped(cell)}</th>" for cell in header).join(("<tr>", "</tr>")))
    )
    body = tag("tbody", *(row if isinstance(row, Markup) else table_row(row) for row in rows))
    return tag("div", tag("table", head if header else None, body, class_=class_), class_="scroll")


def badge(status: object) -> Markup:
    """A status by name."""
    name = getattr(status, "name", "").lower().replace("_", " ")
    return tag("span", name, class_="badge doubt" if status else "badge good")
