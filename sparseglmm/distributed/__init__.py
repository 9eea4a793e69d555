"""Fits from a Dask DataFrame. Only this package imports Dask, and only a Dask frame loads it."""
