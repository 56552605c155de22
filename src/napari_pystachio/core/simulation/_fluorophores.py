"""Bleaching and blinking."""

import numpy as np

from .._result import Array
from ._plan import Plan


class Fluorophores:
    """Groups of fluorophores, all lit at first. One that is in a blink cannot bleach."""

    def __init__(self, counts: Array, plan: Plan, rng: np.random.Generator) -> None:
        self.initial = counts
        self._lit = counts.copy()
        self._blinking = np.zeros_like(counts)
        self._plan, self._rng = plan, rng

    @property
    def lit(self) -> Array:
        return self._lit

    def expose(self) -> Array:
        """Pass one exposure, and return each group's light in units of one fluorophore's."""
        plan, rng = self._plan, self._rng
        bleached = rng.binomial(self._lit, plan.bleaching)
        self._lit = self._lit - bleached
        # Each that bleaches does so at a uniformly random moment of the exposure.
        groups = np.repeat(np.arange(len(bleached)), bleached)
        light = self._lit + np.bincount(groups, rng.random(len(groups)), len(bleached))
        if plan.blinking:
            returning = rng.binomial(self._blinking, 1 / plan.settings.blink_frames)
            change = returning - rng.binomial(self._lit, plan.blinking)
            self._lit += change
            self._blinking -= change
        return light
