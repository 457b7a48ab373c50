"""A made-up analysis to try the service on: temperature around the globe, with a known truth."""

import json
from functools import cache
from io import BytesIO
from typing import Any

import numpy as np


def sample_request(members: int = 20) -> dict[str, Any]:
    rng, waves = np.random.default_rng(0), 120
    latitude, longitude = np.mgrid[-87.5:90:5, -177.5:180:5]
    lat, lon = np.radians(latitude), np.radians(longitude)
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)

    def weather() -> Any:
        phases = points @ (4 * rng.standard_normal((3, waves))) + rng.uniform(0, 2 * np.pi, waves)
        return np.cos(phases).sum(axis=-1) * (2 / waves) ** 0.5

    forecast = 255 + 42 * np.cos(lat) ** 2 + 3 * weather()
    truth, *background = (forecast + 1.5 * weather() for _ in range(members + 1))
    area = np.cos(lat).ravel()
    index = np.sort(rng.choice(truth.size, 400, replace=False, p=area / area.sum()))
    return {
        "background": np.array(background, np.float32),
        "observations": truth.ravel()[index] + 0.5 * rng.standard_normal(len(index)),
        "obs_std": np.array(0.5),
        "obs_index": index,
        "state_coords": np.column_stack([longitude.ravel(), latitude.ravel()]),
        "truth": truth,
        "method": "letkf",
        "localization": {"geometry": "sphere", "radius": 3500},
    }


@cache
def sample_npz(with_options: bool = True) -> bytes:
    request, file = sample_request(), BytesIO()
    spec = {name: request.pop(name) for name in ("method", "localization")}
    np.savez(file, allow_pickle=False, spec=json.dumps(spec if with_options else {}), **request)
    return file.getvalue()
