import shutil
import stat
from pathlib import Path

import pytest

from workers.store.directory import DataDirectory

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.mark.parametrize("released", [False, True], ids=["empty", "written by the release"])
@pytest.mark.parametrize(
    ("mode", "barred"), [(0o755, 0o077), (0o750, 0o077), (0o1777, 0o077), (0o2775, 0o007)], ids=oct
)
def test_other_accounts_are_shut_out_of_a_directory_that_was_there(
    tmp_path, released, mode, barred
):
    root = tmp_path / "data"
    root.mkdir()
    if released:
        shutil.copytree(RELEASED, root, dirs_exist_ok=True)
        for name in ("jobs", "datasets"):
            (root / name).chmod(0o775)
    root.chmod(mode)
    DataDirectory.open(root)
    for name in ("jobs", "datasets", "tmp"):
        assert not (root / name).stat().st_mode & barred
    if released:
        assert stat.S_IMODE((root / "jobs").stat().st_mode) == 0o775 & ~barred
