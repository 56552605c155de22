"""Numbers as a reader wants them."""

from collections.abc import Mapping
from typing import Any

UNKNOWN = "not measurable"


def number(value: float | None) -> str:
    """Three significant figures, or the whole number where it is larger."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{100 * share:.3g} %"


def measured(values: Mapping[str, Any], name: str, unit: str) -> str:
    """A result with its unit and, where it has one, its 95 % interval."""
    if values.get(name) is None:
        return UNKNOWN
    low, high = values.get(f"{name}_interval") or (None, None)
    interval = "" if low is None or high is None else f" (95 %: {number(low)} to {number(high)})"
    return f"{number(values[name])} {unit}".rstrip() + interval
