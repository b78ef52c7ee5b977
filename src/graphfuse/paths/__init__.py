"""Solutions over a range of alpha."""
