"""Table readers, saved results and atomic writes."""
