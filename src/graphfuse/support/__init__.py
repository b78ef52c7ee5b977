"""Input checks, memory limits and array types."""
