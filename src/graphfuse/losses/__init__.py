"""The losses: what each row pays for moving away from its own data."""

from graphfuse.losses.ridge import RidgeLoss
from graphfuse.losses.squared import SquaredLoss

__all__ = ["RidgeLoss", "SquaredLoss"]  # pickles of version 0.1 look for them here
