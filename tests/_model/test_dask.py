"""Scoring and searching on a real cluster of processes, on loopback."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_mixture
from processes import PATIENCE

import gakde

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def test_an_array_is_scored_block_by_block(client, rng):
    da = pytest.importorskip("dask.array")
    model, x = random_mixture(rng, 8, 3), rng.normal(size=(5000, 3))
    rows = da.from_array(x, chunks=(1200, 2))
    scores = rows.rechunk({1: -1}).map_blocks(model.logpdf, drop_axis=1, dtype=float)
    assert_array_equal(client.compute(scores).result(PATIENCE), model.logpdf(x))
    with pytest.raises(ValueError, match="a partition at a time"):
        model.logpdf(rows)


def test_a_data_frame_is_scored_by_name_partition_by_partition(client, rng):
    pd, dd = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    model, x = random_mixture(rng, 8, 2, names=["a", "b"]), rng.normal(size=(5000, 2))
    table = dd.from_pandas(pd.DataFrame({"b": x[:, 1], "a": x[:, 0]}), npartitions=4)
    scored = table.map_partitions(lambda part: part.assign(logpdf=model.logpdf(part)))
    assert_array_equal(client.compute(scored).result(PATIENCE)["logpdf"], model.logpdf(x))
    with pytest.raises(ValueError, match="a partition at a time"):
        model.logpdf(table)


@pytest.mark.parametrize(
    "truth",
    [gakde.datasets.skewed(), gakde.datasets.quadrimodal(), gakde.datasets.skewed(3)],
    ids=["C", "L", "trivariate C"],
)
@pytest.mark.parametrize("ordered", [False, True])
def test_fits_to_unequal_shards_join_into_the_fit_to_all_rows(client, truth, ordered):
    da = pytest.importorskip("dask.array")
    X = truth.sample(20_000, 0)
    if ordered:  # no shard then looks like the whole
        X = X[X[:, 0].argsort()]
    rows = da.from_array(X, chunks=((500, 12_000, 2_500, 5_000), -1))

    def fit(shard):
        return gakde.GAKDE(centers="free", n_generations=5, random_state=0).fit(shard).mixture_

    shards = client.compute(list(rows.to_delayed().ravel()))
    parts = [future.result(PATIENCE) for future in client.map(fit, shards)]
    joined = gakde.merge(parts, weights=rows.chunks[0]).compress(8)
    assert truth.kl(joined) < truth.kl(fit(X)) + 0.01


def test_plain_kdes_of_shards_join_into_that_of_all_rows_to_a_stated_error(client):
    da = pytest.importorskip("dask.array")
    X = gakde.datasets.quadrimodal().sample(8000, 0)
    rows = da.from_array(X, chunks=((500, 4000, 1500, 2000), -1))

    def fit(shard):
        return gakde.GAKDE(bandwidth=0.3, tolerance=0.005).fit(shard).mixture_

    shards = client.compute(list(rows.to_delayed().ravel()))
    parts = [future.result(PATIENCE) for future in client.map(fit, shards)]
    merged = gakde.merge(parts, weights=rows.chunks[0])
    joined = merged.compress(tolerance=0.005)
    exact = gakde.GAKDE(bandwidth=0.3, tolerance=0).fit(X).mixture_
    draws = exact.sample(5000, 0)
    assert np.quantile(np.abs(joined.logpdf(draws) - exact.logpdf(draws)), 0.99) < 0.01
    assert joined.n_kernels < merged.n_kernels / 2


def test_a_grid_search_on_the_cluster_equals_a_local_one(client, rng):
    joblib = pytest.importorskip("joblib")
    selection = pytest.importorskip("sklearn.model_selection")
    X = rng.normal(size=(300, 2))
    kde = gakde.GAKDE(25, bandwidth_type="scalar", n_generations=5, random_state=0)

    def search(n_jobs):
        grid = selection.GridSearchCV(kde, {"n_genes": [5, 25]}, cv=2, n_jobs=n_jobs)
        return grid.fit(X).cv_results_["mean_test_score"]

    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_done()
    with joblib.parallel_config(backend="dask"):
        remote = search(-1)
    assert tasks_done() > before
    assert np.isfinite(remote).all()
    assert_array_equal(remote, search(1))
