"""`scripts/install-packages` takes its packages from where pip would."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "install-packages"


def write_index(folder, version):
    (project := folder / "sample").mkdir(parents=True)
    name, about = f"sample-{version}-py3-none-any.whl", f"sample-{version}.dist-info"
    with zipfile.ZipFile(project / name, "w") as wheel:
        wheel.writestr(
            f"{about}/METADATA", f"Metadata-Version: 2.1\nName: sample\nVersion: {version}\n"
        )
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{about}/RECORD", "")
    (project / "index.html").write_text(f'<!DOCTYPE html><a href="{name}">{name}</a>')
    return folder.as_uri()


@pytest.mark.slow
def test_pips_settings_hold_whichever_installs(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    (tmp_path / "venv/bin/uv").symlink_to(Path(sys.executable).with_name("uv"))
    first, second, third = (write_index(tmp_path / str(n), n) for n in (1, 2, 3))
    (tmp_path / "pip.conf").write_text(f"[global]\nindex-url = {first}\n")
    env = {"HOME": tmp_path, "PATH": os.defpath, "PIP_CONFIG_FILE": tmp_path / "pip.conf"}

    def installed(**settings):
        command = [tmp_path / "venv/bin/python", SCRIPT, "--upgrade", "sample"]
        subprocess.run(command, env=env | settings, check=True)
        (about,) = tmp_path.glob("venv/lib/*/site-packages/sample-*.dist-info")
        return about.stem, (about / "INSTALLER").read_text().strip()

    assert installed() == ("sample-1", "uv")
    assert installed(PIP_INDEX_URL=second) == ("sample-2", "uv")
    assert installed(PIP_INDEX_URL=third, PIP_PREFER_BINARY="1") == ("sample-3", "pip")
