"""What is imported when, each case in a fresh process."""

import subprocess
import sys

import pytest

import lightning_structdl as sd


def imported_by(script):
    """The packages that a script has imported by its end."""
    command = [sys.executable, "-c", f"{script}\nimport sys\nprint('\\n', *sys.modules)"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("args", [["--help"], ["--version"], ["fit", "--help"]], ids=" ".join)
def test_help_imports_nothing_slow(args):
    found = imported_by(f"from lightning_structdl.cli import main\nassert main({args}) == 0")
    assert "lightning_structdl" in found
    assert not found & {"torch", "pytorch_lightning", "pandas", "numpy"}


def test_every_public_name_is_found_and_listed():
    assert all(getattr(sd, name).__name__ == name for name in sd.__all__)
    assert set(sd.__all__) <= set(dir(sd))
    with pytest.raises(AttributeError, match="no attribute 'Lineer'"):
        sd.Lineer  # noqa: B018
