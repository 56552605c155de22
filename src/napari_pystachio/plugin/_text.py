"""Messages, made fit for the window."""

import html
import re

from ..core.settings import KEYS

# Only names with an underscore, since others are ordinary words too; and not parts of file names.
_KEY = re.compile(r"(?<![\w./\\-])[A-Za-z]+_\w+(?![\w/\\-]|\.\w)(=?)")


def with_labels(text: str) -> str:
    """`text` with the command's keys under the names that the forms give them."""

    def label(found: re.Match[str]) -> str:
        key = KEYS.get(found[0].removesuffix("="))
        return found[0] if key is None else f"“{key.label}”{found[1] and ' = '}"

    return _KEY.sub(label, text)


def as_plain(text: str) -> str:
    """`text` for a label or tooltip that guesses for itself whether it is given markup."""
    return f"<qt>{html.escape(text)}</qt>" if "<" in text else text
