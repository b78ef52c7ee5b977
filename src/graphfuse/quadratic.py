"""Where pickles of version 0.1 look for `Quadratic`."""

from graphfuse.losses.quadratic import Quadratic

__all__ = ["Quadratic"]
