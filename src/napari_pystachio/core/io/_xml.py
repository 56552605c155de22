"""XML as a stream of opening tags, read without expanding entities or fetching anything."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.parsers import expat

from .._errors import InputError


def elements(chunks: Iterable[str], path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """The name, without its prefix, and the attributes of each element in the text `chunks`."""
    found: list[tuple[str, dict[str, str]]] = []

    def refuse(*_: object) -> None:
        raise InputError(
            f"{path} declares XML entities, which are unsafe to expand. Export it again from the "
            "program that made it."
        )

    parser = expat.ParserCreate("utf-8")
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda tag, stated: found.append((tag.rpartition(":")[2], stated))
    try:
        for index, chunk in enumerate(chunks):
            parser.Parse(chunk if index else chunk.lstrip(), False)
            yield from found
            found.clear()
        parser.Parse("", True)
        yield from found
    except expat.ExpatError as error:
        raise InputError(
            f"The XML in {path} is damaged or cut off ({error}). Copy or export it again."
        ) from None
