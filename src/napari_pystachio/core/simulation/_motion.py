"""Brownian, confined and directed motion, a frame at a time."""

import numpy as np

from .._result import Array
from ._plan import Plan
from ._spaces import Cells, Field, reflect_in_balls

_BLUR_SAMPLES = (8, 64)
_STEPS_PER_RADIUS = 4  # mirroring in a curved wall is right only for steps this much shorter
_MOST_STEPS = 64  # that many such steps mix a focus completely, so longer ones need not be taken


class Walkers:
    """The positions and states of all foci."""

    def __init__(
        self, plan: Plan, space: Field | Cells, homes: Array, rng: np.random.Generator
    ) -> None:
        self._states, self._space, self._homes, self._rng = plan.states, space, homes, rng
        self._switching = plan.settings.p_state_switch
        self._exposure = plan.exposure
        self._samples = _blur_samples(plan)
        self._points = space.scatter(homes, rng)
        self._anchors = np.zeros_like(self._points)
        angles = rng.uniform(0, 2 * np.pi, len(homes))
        self._headings = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(homes))])
        self.state = self._draw_states(len(homes))
        self._place_corrals(np.arange(len(homes)))

    def expose(self) -> Array:
        """Pass one frame, and return the positions in its exposure as (sample, focus, xyz)."""
        if self._switching:
            self._switch()
        slot = self._exposure / self._samples
        seen = []
        for sample in range(self._samples):
            self._move(slot if sample else slot / 2)
            seen.append(self._points)
        self._move(1 - self._exposure + slot / 2)
        return self._space.to_image(np.array(seen), self._homes)

    def _draw_states(self, count: int) -> Array:
        return self._rng.choice(len(self._states.shares), count, p=self._states.shares)

    def _switch(self) -> None:
        drawing = np.flatnonzero(self._rng.random(len(self.state)) < self._switching)
        new = self._draw_states(len(drawing))
        changed = drawing[new != self.state[drawing]]
        self.state = self.state.copy()
        self.state[drawing] = new
        self._place_corrals(changed)

    def _place_corrals(self, foci: Array) -> None:
        """Centre corrals so that each focus is equally likely to be anywhere in its own."""
        foci = foci[np.isfinite(self._states.corral[self.state[foci]])]
        free_axes = self._space.reach > 0
        directions = self._rng.normal(size=(len(foci), 3)) * free_axes
        lengths = self._rng.random(len(foci)) ** (1 / free_axes.sum())
        lengths *= self._states.corral[self.state[foci]] / np.linalg.norm(directions, axis=1)
        self._anchors[foci] = self._points[foci] + directions * lengths[:, None]

    def _move(self, frames: float) -> None:
        states, reach = self._states, self._space.reach
        if frames == 0:
            return
        spread, travel = np.sqrt(2 * states.diffusion * frames), states.speed * frames
        longest = np.minimum(reach, states.corral[:, None]) / _STEPS_PER_RADIUS  # (state, axis)
        tightest = longest[:, 1]
        needed = np.maximum((spread / tightest) ** 2, travel / tightest).max()
        steps = int(np.clip(np.ceil(needed), 1, _MOST_STEPS))
        scale = np.minimum(spread[:, None] / np.sqrt(steps), longest)[self.state]
        stride = (travel / steps)[self.state, None]
        corrals = states.corral[self.state]
        confined = np.isfinite(states.corral).any()
        for _ in range(steps):
            free = self._points + scale * self._rng.standard_normal(scale.shape)
            free += stride * self._headings
            held = reflect_in_balls(free, self._anchors, corrals) if confined else free
            self._points = self._space.reflect(held)
            if travel.any():
                self._turn_from_walls(self._points - free)

    def _turn_from_walls(self, pushes: Array) -> None:
        """Mirror, within the focal plane, each heading that ran into a wall."""
        pushes[:, 2] = 0
        against = np.einsum("ij,ij->i", self._headings, pushes)
        hit = against < 0
        normals = pushes[hit]
        self._headings[hit] -= 2 * (against[hit] / (normals**2).sum(axis=1))[:, None] * normals


def _blur_samples(plan: Plan) -> int:
    """Enough positions in one exposure that a streak does not break into beads."""
    spread = 2 * plan.states.diffusion.max() * plan.exposure / plan.width**2
    streak = plan.states.speed.max() * plan.exposure / plan.width
    if spread == streak == 0:
        return 1
    return int(np.clip(np.ceil(max(spread, streak)), *_BLUR_SAMPLES))
