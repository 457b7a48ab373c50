"""What an analysis in place leaves at its server."""

import pytest

from assimd import Client, InvalidRequest
from tests.support.command import assimd
from tests.support.ocean import K, ocean, write
from tests.support.server import Server
from workers.store.bundle import size_of


def test_the_server_keeps_the_ensemble_once(tmp_path):
    paths = write(tmp_path, ocean((4, 60, 70)), {})
    flags = "obs.csv", "--radius", "300", "--obs-std", "0.5", "--in-place"
    (folder := tmp_path / "server").mkdir()
    with Server(folder, "--workers", "1") as server, Client(server.url) as client:
        assert assimd("analyse", *paths, *flags, "--url", server.url, cwd=tmp_path).returncode == 0
        (job,) = (client.job(each["id"]) for each in client.jobs())
        result = job.result()
        fields = 3 * result.increment.nbytes
        members = sum(path.stat().st_size for path in paths)
        assert members < size_of(folder / "data" / "jobs") - fields < members * (1 + 1 / K)
        assert not list(folder.rglob("*members*.download"))
        assert "analysis" not in result.arrays and job.plot(job.plots()[0])
        job.save(tmp_path / "summary.nc", "summary")
        with pytest.raises(InvalidRequest, match="were removed"):
            job.save(tmp_path / "members.zip")
