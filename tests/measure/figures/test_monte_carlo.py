import math

import pytest

from irsctl.measure.figures import monte_carlo
from irsctl.measure.figures.experiments import choose_experiments


def estimates(jobs, dask=None):
    (experiment,) = choose_experiments(["cdf"])
    with monte_carlo.workers(jobs, dask):
        return monte_carlo.run(experiment, monte_carlo.plan(experiment, ["native"], 5, 7), lambda: None)


@pytest.mark.slow
def test_dask_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert estimates(1, cluster.scheduler_address) == estimates(1)
        assert cluster.scheduler.n_tasks > 0


def test_interval_is_students():
    half = 4.302653 / math.sqrt(3)  # t at 97.5% with two degrees of freedom
    assert monte_carlo.mean_and_interval([1, 2, 3]) == pytest.approx((2, 2 - half, 2 + half))
    assert math.isnan(monte_carlo.mean_and_interval([1])[1])
