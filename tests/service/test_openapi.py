import json
import subprocess
import sys
from pathlib import Path

import pytest
from openapi_spec_validator import validate

from tests.support.server import Server

DOCUMENT = Path(__file__).parents[2] / "openapi" / "openapi.json"


def test_the_stored_document_is_current_and_valid(http):
    served = http.get("/openapi.json").json()
    assert json.loads(DOCUMENT.read_text()) == served, "run scripts/openapi"
    validate(served)
    body = served["paths"]["/v1/analyses"]["post"]["requestBody"]["content"]
    assert {"application/json", "application/x-npz", "multipart/form-data"} <= body.keys()


def test_every_example_is_accepted(http):
    posts = {
        path: item["post"]
        for path, item in http.get("/openapi.json").json()["paths"].items()
        if "post" in item
    }
    examples = [
        (path, example["value"])
        for path, post in posts.items()
        for example in post.get("requestBody", {})
        .get("content", {})
        .get("application/json", {})
        .get("examples", {})
        .values()
    ]
    assert len(examples) >= 7
    for path, value in examples:
        assert http.post(path + "?wait=100", json=value).status_code == 200


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(tmp_path):
    config = tmp_path / "schemathesis.toml"
    config.write_text('[parameters]\n"query.wait" = 1\n')
    with Server(tmp_path, "--workers", "1", max_experiment_work=1e8) as server:
        checks = [
            f"{what}_conformance" for what in ("status_code", "content_type", "response_schema")
        ]
        command = [
            Path(sys.executable).with_name("schemathesis"), "--config-file", config,
            "run", f"{server.url}/openapi.json", "--checks", ",".join(["not_a_server_error", *checks]),
            "--phases", "examples,fuzzing", "--max-examples", "12", "--seed", "1",
            "--request-timeout", "60", "--suppress-health-check", "all",
        ]  # fmt: skip
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert done.returncode == 0, done.stdout[-6000:]
    assert "unexpected error" not in server.log.read_text()
