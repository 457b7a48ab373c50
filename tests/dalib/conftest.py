"""What the tests of the library share."""

import pytest
import xarray as xr

from dalib import analyse
from tests.support.feeds import AIR


@pytest.fixture
def run(tmp_path):
    def run(table, background=AIR, /, **options):
        path = tmp_path / "observations"
        if isinstance(table, xr.Dataset):
            table.to_netcdf(path)
        else:
            path.write_bytes(table.encode() if isinstance(table, str) else table)
        return analyse(background, path, **options)

    return run
