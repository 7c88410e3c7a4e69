"""Dask clusters for tests."""

from distributed import LocalCluster


def local_cluster(workers, **options):
    """On loopback, with no dashboard, and with the scheduler's status page on any free port."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )
