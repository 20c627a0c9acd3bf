"""The Dask graph and the Prefect flows."""
