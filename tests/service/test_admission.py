"""The gateway spends little on a request, and no more once its client has left."""

import json
import socket
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import httpx
import numpy as np
import psutil
import pytest

from dalib import DalibError
from tests.support.cases import SMALLEST
from tests.support.memory import least_traced
from tests.support.server import Server, all_gone, eventually, npy, npz
from workers import intake
from workers.faults import Fault
from workers.kinds import experiment
from workers.settings import Settings
from workers.store.directory import DataDirectory
from workers.store.stored import Quota
from workers.store.users import LOCAL_USER, Keys

BIG = 150_000_000
ROW = {"H_data": [1], "H_indices": [0], "H_indptr": [0, 1], "obs_std": 1}
INVERSION = ROW | {"observations": [1], "prior": {"name": "exponential", "mean": 1}}
WIDE = {"model": {"name": "lorenz96", "size": 200_000}, "cycles": 2}
DECLARED = [
    ("inversion", INVERSION | {"H_shape": [1, BIG]}),
    ("inversion", INVERSION | {"H_shape": [1, 2], "shape": [BIG // 1000, 1000]}),
    ("inversion", npz({"prior": INVERSION["prior"]}, H=np.zeros((0, BIG)), observations=[1], R=1)),
    ("targeting", ROW | {"background": [[0], [1]], "H_shape": [BIG, 1]}),
    ("targeting", npz(background=[[0], [1]], H=np.zeros((BIG, 0)), R=1)),
    ("analysis", SMALLEST | ROW | {"H_shape": [BIG, BIG]}),
    ("analysis", npz(background=np.zeros((BIG, 0)), observations=[], R=1)),
    ("experiment", WIDE | {"sweep": {"inflation.prior": list(range(1, 100))}}),
    ("experiment", {"kind": "negentropy", "model": WIDE["model"] | {"size": 10**6}}),
]


def admitted(folder, kind, request, quota=None):
    quota = quota or Quota(Settings(), 0)
    (folder / "draft").mkdir(parents=True)
    (body := folder / "body").write_bytes(
        request if isinstance(request, bytes) else json.dumps(request).encode()
    )
    envelope = intake.Envelope(
        kind, body, "", None, LOCAL_USER, DataDirectory.open(folder / "data")
    )
    return intake.admit(kind, intake.unpack(envelope, folder / "draft", quota), quota.settings)


@pytest.mark.parametrize(("kind", "body"), DECLARED, ids=[kind for kind, _ in DECLARED])
def test_nothing_is_allocated_by_a_declared_size(tmp_path, kind, body):
    def admit(turn):
        with suppress(DalibError):
            admitted(tmp_path / str(turn), kind, body)

    assert least_traced(admit).peak < 1_000_000


def test_a_long_sweep_is_only_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(experiment.STUDIES["twin"], "resolve", None)
    sweep = {"inflation.prior": list(range(1, 100)), "ensemble_size": list(range(2, 100))}
    assert "seed" in admitted(tmp_path, "experiment", WIDE | {"sweep": sweep}).spec


def test_what_was_left_unchecked_fails_with_the_same_words(http):
    refused = http.post("/v1/analyses", json=SMALLEST | ROW | {"H_shape": [1, 999]}).json()
    failed = http.post("/v1/analyses?wait=100", json=SMALLEST | ROW | {"H_shape": [1, BIG]}).json()
    assert (failed["status"], failed["field"]) == (422, refused["field"])
    sweep = {"inflation.prior": list(range(1, 300))}
    failed = http.post(
        "/v1/experiments?wait=100", json=WIDE | {"sweep": sweep, "burn_in": 2}
    ).json()
    assert (failed["status"], failed["field"]) == (422, "burn_in")


def test_the_quota_is_asked_before_an_archive_is_unpacked(tmp_path):
    zeros = npz(compressed=True, background=np.zeros((2, 10**6)))
    with pytest.raises(Fault, match="MAX_STORED_BYTES"):
        admitted(tmp_path, "analysis", zeros, Quota(Settings(max_stored_bytes="3MB"), 0))
    assert not list((tmp_path / "draft").iterdir())


def test_a_damaged_npz_is_read_or_refused(tmp_path):
    def outcome(folder, body):
        try:
            arrays = admitted(folder, "analysis", body).bundle.arrays
        except DalibError as error:
            return error.code
        return {name: values.tobytes() for name, values in arrays.items()}

    whole = npz(**SMALLEST)
    directory = whole.rindex(b"PK\1\2")
    bodies = [whole[:size] for size in range(50, len(whole), 37)]
    bodies += [whole[:i] + b"\x7f" + whole[i + 1 :] for i in range(directory, len(whole))]
    outcomes = [outcome(tmp_path / str(i), body) for i, body in enumerate(bodies)]
    assert set(map(type, outcomes)) == {str, dict}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Its model `stuck` is never found to be available, so it holds the helper that checks it."""
    plugin = tmp_path_factory.mktemp("plugin")
    (plugin / "lab-1.dist-info").mkdir()
    (plugin / "lab-1.dist-info" / "METADATA").write_text("Name: lab\nVersion: 1\n")
    (plugin / "lab-1.dist-info" / "entry_points.txt").write_text(
        "[assimd.models]\nstuck = lab:Stuck\n"
    )
    (plugin / "lab.py").write_text(f"""
import os, pathlib, time, typing
from dalib.models.lorenz import Lorenz63

class Stuck(Lorenz63):
    name: typing.Literal["stuck"] = "stuck"
    def check_available(self):
        pathlib.Path("{plugin}", f"held-{{os.getpid()}}").touch()
        time.sleep(1000)
""")
    folder, env = tmp_path_factory.mktemp("lab"), {"PYTHONPATH": str(plugin)}
    with Server(folder, "--workers", "0", env=env, max_stored_bytes="60MB") as server:
        server.keys, server.plugin = Keys(DataDirectory.open(server.data_dir)), plugin
        yield server


def begun(server, key, route, body, length=None):
    """A connection on which a POST is under way."""
    line = socket.create_connection(("127.0.0.1", urlsplit(server.url).port), timeout=120)
    head = f"POST /v1/{route} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\n"
    line.sendall(f"{head}Content-Length: {length or len(body)}\r\n\r\n".encode() + body)
    return line


@pytest.mark.slow
def test_one_user_cannot_hold_the_helpers_and_they_stop_when_the_client_leaves(lab):
    student, forecaster = lab.keys.create("student"), lab.keys.create("forecaster")
    with ExitStack() as stack, lab.client(forecaster) as http:
        for _ in range(5):
            stack.enter_context(begun(lab, student, "experiments", b'{"model": "stuck"}'))
        eventually(lambda: len(list(lab.plugin.glob("held-*"))) == 2)
        assert http.post("/v1/experiments", json={"model": "lorenz63"}).status_code == 202
        held = [psutil.Process(int(path.name[5:])) for path in lab.plugin.glob("held-*")]
    eventually(lambda: all_gone(held) and not list(lab.data_dir.glob("tmp/*/*")))
    assert len(list(lab.plugin.glob("held-*"))) == 2
    with lab.client(student) as http:
        assert http.get("/v1/jobs").json()["jobs"] == []


@pytest.mark.slow
def test_uploads_count_against_the_quota_while_they_arrive(lab):
    key, body = lab.keys.create("uploader"), npy(np.zeros(3 * 10**6))
    with lab.client(key) as http:
        with begun(lab, key, "datasets", bytes(2 << 20), 50 * 10**6):
            eventually(lambda: list(lab.data_dir.glob("tmp/*/*/body")))
            for content in (body, iter([body])):
                assert (
                    http.post("/v1/datasets", content=content).json()["code"] == "max_stored_bytes"
                )
        eventually(lambda: http.post("/v1/datasets", content=body).status_code == 201)


@pytest.mark.slow
def test_an_archive_that_unpacks_to_much_goes_to_a_helper_whole(lab):
    zeros = npz(compressed=True, a=np.ones(3), b=np.zeros(5 * 10**6))
    with lab.client(lab.keys.create("packer")) as http:
        once = {"Idempotency-Key": "k"}
        first, again = (http.post("/v1/datasets", content=zeros, headers=once) for _ in range(2))
        assert first.json()["arrays"]["b"]["shape"] == [5 * 10**6]
        assert again.json() == first.json()  # although a second would pass the quota
        assert http.post("/v1/datasets", content=zeros).status_code == 429


@pytest.mark.slow
def test_bodies_go_to_disk_as_they_arrive_and_stay_apart(lab):
    background = np.arange(3e6).reshape(3, -1)  # more than the sockets' buffers take
    key, body = (
        lab.keys.create("sender"),
        npz(**SMALLEST | {"background": background}, obs_index=[0]),
    )
    eventually(lambda: not list(lab.data_dir.glob("tmp/*/*/body")))
    with begun(lab, key, "analyses", body[: -(2 << 20)], len(body)) as line:
        eventually(lambda: list(lab.data_dir.glob("tmp/*/*/body")))
        with begun(lab, lab.keys.create("other"), "datasets", bytes(2 << 20), 50 * 10**6):
            line.sendall(body[-(2 << 20) : -1])
            eventually(lambda: len(list(lab.data_dir.glob("tmp/*/*/body"))) == 2)
        line.sendall(body[-1:])
        assert line.recv(12) == b"HTTP/1.1 202"
    with lab.client(key) as http:
        (job,) = http.get("/v1/jobs").json()["jobs"]
    (stored,) = lab.data_dir.glob(f"**/{job['id']}/background.npy")
    np.testing.assert_array_equal(np.load(stored), background)


@pytest.mark.slow
def test_a_jobs_npz_that_unpacks_to_much_goes_to_a_helper(lab):
    background = np.zeros((3, 15 * 10**5))
    zeros = npz(compressed=True, **SMALLEST | {"background": background}, obs_index=[0])
    with lab.client(lab.keys.create("holder")) as http:
        job = http.post("/v1/analyses", content=zeros).json()
    (stored,) = lab.data_dir.glob(f"**/{job['id']}/background.npy")
    np.testing.assert_array_equal(np.load(stored), background)


def test_a_form_of_many_members_is_split_with_little_memory(tmp_path):
    member = b"CDF\1" + bytes(20_000)
    parts = [("background", (f"m{i}.nc", member)) for i in range(1100)]
    form = httpx.Request("POST", "/", files=parts)
    (body := tmp_path / "body").write_bytes(form.read())
    content_type, directory = form.headers["content-type"], DataDirectory.open(tmp_path / "data")
    envelope = intake.Envelope("analysis", body, content_type, None, LOCAL_USER, directory)
    stored = {}

    def split(turn):
        (draft := tmp_path / f"draft{turn}").mkdir()
        stored[draft] = intake.unpack(envelope, draft, Quota(Settings(), 0)).files

    assert least_traced(split).peak < body.stat().st_size / 2
    for draft, files in stored.items():
        assert [(draft / file["stored"]).read_bytes() for file in files] == [member] * 1100
