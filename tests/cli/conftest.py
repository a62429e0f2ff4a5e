from dataclasses import dataclass

import numpy as np
import pytest
import tifffile

from napari_neurtv.cli import main


@dataclass
class Outcome:
    code: int
    output: str
    complaints: list[str]

    def succeeded(self):
        assert (self.code, [line for line in self.complaints if ": error: " in line]) == (0, [])
        return self

    def only_error(self):
        assert self.code != 0
        (line,) = self.complaints
        return line.removeprefix("napari-neurtv: error: ")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder. Solves take few steps unless told otherwise."""
    monkeypatch.chdir(tmp_path)

    def run(line, steps=12):
        try:
            code = main(line.split() + (["--max-num-iter", str(steps)] if steps else []))
        except SystemExit as stop:
            code = stop.code
        captured = capsys.readouterr()
        return Outcome(code, captured.out, captured.err.splitlines())

    return run


@pytest.fixture
def clean():
    rows, columns = np.indices((32, 40))
    return 1000 + 2000.0 * (np.hypot(rows - 16, columns - 20) < 10)


@pytest.fixture
def noisy(clean, tmp_path):
    """Also saved as in.tif, with 0.25 µm pixels."""
    values = np.random.default_rng(0).normal(clean, 200).astype(np.uint16)
    options = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "um"}}
    tifffile.imwrite(tmp_path / "in.tif", values, **options)
    return values


@pytest.fixture
def grain():
    """Noise around 100, in a given shape."""
    rng = np.random.default_rng(0)
    return lambda *shape, dtype="u2": rng.normal(100, 10, shape).astype(dtype)


@pytest.fixture
def losses(command):
    """Restore in two steps, and give the warnings about what was not kept."""

    def run(line):
        complaints = command(line, steps=2).succeeded().complaints
        return [text.partition("does not keep ")[2] for text in complaints if "not keep" in text]

    return run
