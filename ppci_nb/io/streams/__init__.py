"""Tables that are read a bounded chunk at a time, on threads or on a Dask cluster."""
