"""Sizes past which input is refused at once. docs/files.md lists them."""

MAX_FRAME_SIDE = 16_384
MAX_FRAMES = 10_000_000
MAX_SPOTS = 100_000_000
