"""What `assimd serve` prints once it is ready."""

import json

from assimd.client import Client
from assimd.errors import AssimdError
from service.sample import sample_request
from workers.settings import Settings

_TRY = '{"background": [[-1], [0], [1]], "observations": [1], "obs_std": 2}'


def greeting(url: str, settings: Settings, locked: bool) -> str:
    key = ' -H "Authorization: Bearer $ASSIMD_API_KEY"' if locked else ""
    lines = [
        f"assimd is ready at {url}",
        f"  API reference  {url}/docs",
        f"  Data           {settings.data_dir}",
        f"  Workers        {settings.workers} x {settings.threads} threads",
    ]
    if (settings.redis_url or "").startswith("unix:///"):  # any other may hold a password
        lines.append(f"  Redis          {(settings.redis_url or '').partition('?')[0]}")
    return "\n".join(
        [
            *lines,
            "Try:",
            f"  curl '{url}/v1/analyses?wait=30'{key} -H 'Content-Type: application/json' -d '{_TRY}'",
        ]
    )


def run_demo(url: str) -> None:
    try:
        with Client(url) as client:
            result = client.analyse(**sample_request())
    except AssimdError as error:
        print(f"The demo failed: {error}", flush=True)
        return
    lines = [f"  {name:<20} {json.dumps(value)}" for name, value in result.diagnostics.items()]
    print(
        "Demo: a local analysis of a sample field. Its diagnostics:", *lines, sep="\n", flush=True
    )
