"""Runs paths on executors and Dask clusters, and checks that workers hold the same model."""
