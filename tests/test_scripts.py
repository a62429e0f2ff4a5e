"""scripts/demo, with a pip that only writes down what it is asked."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = f"""#!{sys.executable}
import sys
from pathlib import Path
from packaging.requirements import Requirement

offered, installed = Path("offered").read_text().split(), Path("installed")
if "--constraint" in sys.argv:
    pins = Path(sys.argv[sys.argv.index("--constraint") + 1]).read_text().splitlines()
    assert any(line.startswith("napari==") for line in pins)
    torch_pins = [Requirement(line) for line in pins if line.startswith("torch")]
    assert all(installed.read_text() in pin.specifier for pin in torch_pins)
else:
    installed.write_text(list(Requirement(sys.argv[-1]).specifier.filter(offered))[-1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the scripts are for Linux and macOS")
@pytest.mark.parametrize(
    ("offered", "expected"),
    [
        ("2.11.0 2.13.0 9.0", "2.13.0"),
        ("2.2.2 2.10.0 2.11.0 9.0", "2.11.0"),
        ("9.0", "9.0"),
        ("2.2.2", None),
    ],
)
def test_demo_installs_a_torch_that_exists(tmp_path, offered, expected):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "offered").write_text(offered)
    programs = tmp_path / ".venv" / "bin"
    programs.mkdir(parents=True)
    for name, text in {"pip": PIP, "napari-neurtv": '#!/bin/sh\necho "ran $1"'}.items():
        (programs / name).write_text(text)
        (programs / name).chmod(0o755)
    ended = subprocess.run(["scripts/demo"], cwd=tmp_path, capture_output=True, text=True)
    if expected is None:
        assert (ended.returncode, ended.stdout) == (1, "")
        assert "docs/install.md" in ended.stderr
    else:
        assert (ended.stdout, (tmp_path / "installed").read_text()) == ("ran demo\n", expected)
