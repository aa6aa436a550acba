"""XML from a file that is not trusted."""

from xml.etree import ElementTree

from torchspec.errors import InputError


def parse(text: str, what: str) -> ElementTree.Element:
    """The root, with no namespaces in its tags. Entities are refused, since they can grow without bound."""
    if "<!ENTITY" in text:
        line = text.count("\n", 0, text.index("<!ENTITY")) + 1
        raise InputError(f"line {line}: {what} defines entities, which are not read.")
    try:
        root = ElementTree.fromstring(text.strip("\0").lstrip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        line = getattr(error, "position", (1,))[0]
        raise InputError(f"line {line}: {what} is cut off or damaged: {error}.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
