import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from assimd import Client
from assimd.cli.running import RemoteResult
from dalib import InputError
from dalib.formats.members.archive import extract_members
from tests.support.restarts import BUOY, write_member

ENTRIES = {"ü/a.nc": bytes(range(256)) * 40, "b.zarr/t/0.0": b"chunk", "b.zarr/.zattrs": b""}


def packed(entries, zip64=False):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in entries.items():
            with archive.open(name, "w", force_zip64=zip64) as entry:
                entry.write(content)
    return buffer.getvalue()


def extracted(content, folder):
    pieces = (content[start : start + 7] for start in range(0, len(content), 7))
    extract_members(pieces, {"ü/a.nc": folder / "file", "b.zarr": folder / "store"})
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize("zip64", [False, True])
def test_files_and_stores_reach_their_targets(tmp_path, zip64):
    assert extracted(packed(ENTRIES, zip64), tmp_path) == dict(
        zip(["file", "store/t/0.0", "store/.zattrs"], ENTRIES.values(), strict=True)
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (packed(ENTRIES)[:5000], "Truncated"),
        (packed(ENTRIES).replace(b"chunk", b"chalk"), "CRC32"),
        (b"<html>Please log in</html>", "damaged"),
        (packed({"ü/a.nc": b"1"}), "b.zarr.? is missing"),
        (packed(ENTRIES | {"c.nc": b"1"}), "c.nc.? is none of them"),
        (packed(ENTRIES | {"b.zarr/../../c": b"1"}), "is none of them"),
    ],
    ids=["cut", "changed", "no archive", "too few", "too many", "leads outside"],
)
def test_a_damaged_archive_is_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        extracted(content, tmp_path / "in")
    assert {path.name for path in tmp_path.iterdir()} <= {"in"}


def test_a_download_that_breaks_off_starts_again(server, tmp_path):
    (tmp_path / "buoy.csv").write_text(BUOY)
    files = [write_member(tmp_path / f"m{i}.nc", i) for i in range(3)]
    with Client(server.url) as client:
        job = client.submit_analysis(files, tmp_path / "buoy.csv")
        job.wait()
    archives = []

    class CutsTheFirstArchive(BaseHTTPRequestHandler):
        def do_GET(self):
            body = httpx.get(server.url + self.path, timeout=100, trust_env=False).content
            self.send_response(200)
            self.send_header("content-length", len(body))
            self.end_headers()
            if "format=members" in self.path:
                archives.append(body)
                body = body[: len(body) // 2] if len(archives) == 1 else body
            self.wfile.write(body)

    targets = [path.with_suffix(".new") for path in files]
    with HTTPServer(("127.0.0.1", 0), CutsTheFirstArchive) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        with Client(f"http://127.0.0.1:{proxy.server_port}") as flaky:
            RemoteResult(flaky.job(job.id)).write_members(targets)
        proxy.shutdown()
    assert len(archives) == 2
    whole = zipfile.ZipFile(io.BytesIO(archives[1]))
    assert [path.read_bytes() for path in targets] == [whole.read(path.name) for path in files]
