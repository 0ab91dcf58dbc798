"""A small study, which tests/lowest_versions.sh runs on the oldest libraries that are allowed."""

import numpy as np
import pandas
import pytest
import small_heads
import xarray
from distributed import LocalCluster

import hpcfield
from hpcfield.engine.clusters.dask_settings import make_keys

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")]


def test_a_study_on_a_dask_scheduler_gives_the_same_field_in_two_ways(tmp_path, cli):
    small_heads.write_inputs(tmp_path, 2)
    study = small_heads.write_study(tmp_path, "results", small_heads.names(2))
    table = pandas.read_csv(tmp_path / "results.tsv", sep="\t").drop(columns="warp")
    table.to_excel(tmp_path / "results.xlsx", index=False)
    study.write_text(study.read_text().replace(".tsv", ".xlsx"))
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tls://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        security=make_keys(tmp_path / "keys"),
    ) as scheduler:
        (tmp_path / "c.toml").write_text(
            f'kind = "scheduler"\naddress = "{scheduler.scheduler_address}"\n'
            'tls_key = "keys/key.pem"\ntls_ca_file = "keys/certificate.pem"\n'
            'tls_cert = "keys/certificate.pem"\n'
        )
        status, _, errors = cli("run", study, "--cluster", tmp_path / "c.toml")
    assert status == 0, errors
    assert hpcfield.verify(tmp_path / "results").complete
    summary = pandas.read_csv(tmp_path / "results/summary.csv")
    # The first is from reciprocity, and the second from a solve of the best pose.
    np.testing.assert_allclose(summary["value_v_per_m"], summary["region_mean_v_per_m"], 0.05)
    values = xarray.open_zarr(tmp_path / "results/sub-0000/M1.zarr")["value"]
    assert float(values.max()) == pytest.approx(summary["value_v_per_m"][0], rel=0.1)
    assert (tmp_path / "results/report.html").read_text().count("data:image/jpeg") >= 4
