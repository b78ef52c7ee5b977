"""The rule by which a stream and a Dask job choose clusters among small groups."""
