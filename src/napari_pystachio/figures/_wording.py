"""Numbers as a reader wants them."""

import math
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
    if low is None or high is None or high <= low:
        return f"{number(values[name])} {unit}".rstrip()
    decimals = max(1 - math.floor(math.log10(high - low)), 0)  # two figures of the interval's width
    value, low, high = (f"{each:z,.{decimals}f}" for each in (values[name], low, high))
    return f"{value} {unit}".rstrip() + f" (95 %: {low} to {high})"
