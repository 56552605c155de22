"""Single-molecule tracking and counting. The Python interface is in `core` and `studies`."""

__version__ = "0.3.0"
