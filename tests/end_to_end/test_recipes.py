"""The recipes of docs/server.md and the Dockerfile, run from their own text."""

import json
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from ruamel.yaml import YAML

from assimd import Client
from tests.support.browser import QUIET
from tests.support.cases import SMALLEST
from tests.support.certificates import self_signed
from tests.support.command import assimd
from tests.support.needs import as_root, tool
from tests.support.server import Server, environment, eventually, free_port
from workers.process.spawning import spawn

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def recipe(language):
    manual = (ROOT / "docs" / "server.md").read_text()
    return re.search(rf"^```{language}\n(.*?)^```", manual, re.DOTALL | re.MULTILINE)[1]


@pytest.fixture(scope="module")
def proxied(tmp_path_factory):
    """A server with a key, whose `url` is that of nginx."""
    folder, port = tmp_path_factory.mktemp("nginx"), free_port()
    with Server(folder, "--workers", "1") as server:
        server.key = assimd("keys", "create", "lab", "--data-dir", server.data_dir).stdout.strip()
        server.certificate, _ = self_signed(folder)
        block = recipe("nginx").replace("/etc/assimd", str(folder))
        block = block.replace("443", f"127.0.0.1:{port}").replace(
            "http://127.0.0.1:8000", server.url
        )
        kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
        paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        (folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}}\n"
            f"http {{ access_log off; {paths}\n{block} }}"
        )
        nginx = spawn([tool("nginx"), "-e", "stderr", "-c", str(folder / "nginx.conf")])
        server.url = f"https://127.0.0.1:{port}/assimd"
        trust = ssl.create_default_context(cafile=server.certificate)
        with httpx.Client(base_url=server.url, verify=trust, timeout=120, trust_env=False) as http:

            def answers():
                with suppress(httpx.TransportError):
                    return http.get("/healthz").is_success

            server.http = http
            eventually(answers)
            yield server
        nginx.terminate()
        nginx.wait()


def test_nginx_passes_on_a_refusal_of_a_large_upload(proxied):
    # After an early answer nginx closes a connection that it called keep-alive, so none is reused.
    body, wrong = bytes(20_000_000), {"Authorization": "Bearer wrong", "Connection": "close"}
    answers = [proxied.http.post("/v1/analyses", content=body, headers=wrong) for _ in range(30)]
    assert {answer.status_code for answer in answers} == {401}


def test_nginx_outlasts_the_longest_wait():
    operation = json.loads((ROOT / "openapi" / "openapi.json").read_text())["paths"]["/v1/analyses"]
    (wait,) = (own for own in operation["post"]["parameters"] if own["name"] == "wait")
    hours = int(re.search(r"proxy_read_timeout (\d+)h", recipe("nginx"))[1])
    assert 3600 * hours > wait["schema"]["maximum"]


def test_links_keep_the_sub_path(proxied, monkeypatch):
    http, key = proxied.http, {"Authorization": f"Bearer {proxied.key}"}
    for made in (
        http.post("/v1/analyses", json=SMALLEST, headers=key),
        http.post("/v1/datasets", content=b"variable,value\nt,1\n", headers=key),
        http.get("/v1/jobs/?limit=1", headers=key),
    ):
        assert http.get(made.url.join(made.headers["location"]), headers=key).status_code == 200
    assert http.get("/openapi.json").json()["servers"] == [{"url": "/assimd"}]
    monkeypatch.setenv("SSL_CERT_FILE", str(proxied.certificate))
    with Client(proxied.url, proxied.key) as client:
        assert client.analyse(**SMALLEST).analysis_mean == pytest.approx([0.2])


def test_the_dashboard_and_the_reference_work_below_it(proxied):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=QUIET)
        page, missed = browser.new_page(ignore_https_errors=True), []
        page.on("response", lambda got: got.status == 404 and missed.append(got.url))
        page.add_init_script(f"sessionStorage.setItem('key', '{proxied.key}')")
        with_key = {"Authorization": f"Bearer {proxied.key}"}
        job = proxied.http.post("/v1/analyses?label=behind", json=SMALLEST, headers=with_key).json()
        page.goto(proxied.url)
        page.get_by_role("link", name="behind").click(timeout=120_000)
        expect(page.get_by_role("figure").locator(".main-svg").first).to_be_visible(timeout=120_000)
        assert page.url.endswith(f"/assimd/#/jobs/{job['id']}")
        page.get_by_role("link", name="API").click()
        expect(page.get_by_text("Submit one analysis")).to_be_visible(timeout=120_000)
        assert missed == []


def run_until(command, words, log, **options):
    with log.open("w") as output:
        process = spawn(command, stdout=output, stderr=output, **options)
    eventually(lambda: process.poll() is not None or words in log.read_text(), 3000)
    assert words in log.read_text(), log.read_text()[-3000:]
    return process


def test_the_systemd_unit_is_valid_and_its_command_serves(tmp_path):
    unit = recipe("ini").replace("/opt/assimd/.venv", sys.prefix).replace("/var/", f"{tmp_path}/")
    (path := tmp_path / "assimd.service").write_text(unit)
    checked = subprocess.run(
        [tool("systemd-analyze"), "verify", path], capture_output=True, text=True
    )
    assert (checked.returncode, "assimd" in checked.stderr) == (0, False), checked.stderr
    fields = dict(re.findall(r"^(\w+)=(.*)", unit, re.MULTILINE))
    assert fields["OOMPolicy"] == "continue"
    env = environment(port=0, workers=1) | dict(v.split("=") for v in fields["Environment"].split())
    process = run_until(fields["ExecStart"].split(), "is ready at", tmp_path / "log", env=env)
    url = re.search(r"is ready at (\S+)", (tmp_path / "log").read_text())[1]
    assert httpx.get(f"{url}/v1/jobs", trust_env=False).status_code == 401
    process.send_signal(signal.SIGTERM)
    assert process.wait(120) == 0


def test_compose_hands_on_all_of_its_env_file():
    services = YAML(typ="safe").load(ROOT / "docker-compose.yml")["services"]
    assert services["gateway"]["env_file"] == services["worker"]["env_file"] == ".env"


def _steps(context):
    """The Dockerfile as shell commands on the root $R, with a demo for its command."""
    text, user = (ROOT / "Dockerfile").read_text().replace("\\\n", ""), "root"
    for word, rest in re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE):
        match word:
            case "FROM":
                yield f"chroot $R {Path(sys.executable).resolve()} -m venv /opt/python"
            case "COPY":
                yield f"cp -r {context}/{rest.split()[0]} $R{rest.split()[1]}"
            case "RUN":
                yield f"chroot --userspec={user} $R sh -c {shlex.quote(rest)}"
            case "USER":
                user = rest
            case "ENV":
                yield f"export {rest}"
            case "VOLUME":
                yield f"mount -t tmpfs -o uid=$(stat -c %u $R{rest}),mode=755 tmpfs $R{rest}"
            case "ENTRYPOINT":
                yield "mount -t tmpfs tmpfs $R/tmp; mount -o remount,ro $R"
                yield f"export HOME=/home/{user}"
                yield f"exec chroot --userspec={user} $R {json.loads(rest)[0]} serve --port 0 --demo"


def test_the_dockerfiles_steps_give_a_server_that_runs_read_only(tmp_path):
    """On an overlay of this machine's own root, which stands in for the base image."""
    as_root("an overlay")
    (context := tmp_path / "context").mkdir()
    for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, context / name, ignore=lambda *_: ["__pycache__"])
        else:
            shutil.copy(ROOT / name, context)
    script = [
        f"set -e; T={tmp_path}/layers; R=$T/root; mkdir $T; mount -t tmpfs tmpfs $T",
        "mkdir $R $T/upper $T/work; mount -t overlay -o lowerdir=/,upperdir=$T/upper,workdir=$T/work x $R",
        "mount -t proc proc $R/proc; mount --rbind /dev $R/dev; chmod 755 $R/root",
        "sed -i '/^[^:]*:x:1000:/d' $R/etc/passwd $R/etc/group; chmod 1777 $R/tmp",
        "export PATH=/opt/python/bin:/usr/sbin:/usr/bin; unset PYTHONPATH TMPDIR NUMBA_CACHE_DIR",
        *_steps(context),
    ]
    apart = ["unshare", "--mount", "--pid", "--fork", "--kill-child"]
    command = [*apart, "sh", "-c", "\n".join(script)]
    process = run_until(command, "Demo: ", tmp_path / "log", env=environment(workers=1))
    (server,) = psutil.Process(process.pid).children()
    try:
        assert server.uids().real == 1000
        # It has loaded the kernels of the image, and so has kept none of its own.
        assert not list(Path(f"/proc/{server.pid}/root/tmp").glob("assimd-kernels-*"))
    finally:
        server.kill()  # and with it all in its namespace
        process.wait()
