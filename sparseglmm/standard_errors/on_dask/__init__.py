"""The corrections for fits from a Dask frame."""
