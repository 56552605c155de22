"""Users' text stays text."""

import html


def as_plain(text: str) -> str:
    """`text` for a label or tooltip that guesses for itself whether it is given markup."""
    return f"<qt>{html.escape(text)}</qt>" if "<" in text else text
