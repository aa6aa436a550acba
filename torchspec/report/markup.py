"""HTML in which every string is escaped, unless it is marked as markup."""

import html
import re
from collections.abc import Iterable, Sequence

_LONGEST = 600
_SPECIAL = re.compile("[&<>\"']")


class Markup(str):
    """Text that is HTML already."""


def _escaped(content: object) -> str:
    if isinstance(content, Markup):
        return content
    text = str(content)
    text = text if len(text) <= _LONGEST else text[:_LONGEST] + "…"
    if not text.isprintable():
        text = "".join(c if c.isprintable() else " " for c in text)
    return html.escape(text) if _SPECIAL.search(text) else text


def joined(parts: Iterable[object]) -> Markup:
    return Markup("".join([_escaped(part) for part in parts if part is not None]))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In attribute names "_" stands for "-", and `class_` for `class`."""
    opening = name
    for key, value in attributes.items():
        if value is not None:
            opening += f' {key.rstrip("_").replace("_", "-")}="{_escaped(value)}"'
    return Markup(f"<{opening}>" if name in ("img", "input") else f"<{opening}>{joined(children)}</{name}>")


def _cells(name: str, cells: Sequence[object]) -> str:
    return f"<{name}>" + f"</{name}><{name}>".join(map(_escaped, cells)) + f"</{name}>"


def table_row(cells: Sequence[object], **attributes: object) -> Markup:
    return tag("tr", Markup(_cells("td", cells)), **attributes)


def table(header: Sequence[object], rows: Iterable[Sequence[object]], class_: str | None = None) -> Markup:
    """A row is its cells, or what `table_row` made of them."""
    head = f"<thead><tr>{_cells('th', header)}</tr></thead>" if header else ""
    body = "".join([row if isinstance(row, Markup) else f"<tr>{_cells('td', row)}</tr>" for row in rows])
    return tag("div", tag("table", Markup(f"{head}<tbody>{body}</tbody>"), class_=class_), class_="scroll")


def badge(status: object) -> Markup:
    """A status by name."""
    name = getattr(status, "name", "").lower().replace("_", " ")
    return tag("span", name, class_="badge doubt" if status else "badge good")
