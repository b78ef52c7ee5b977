"""Solutions that follow evolving data."""
