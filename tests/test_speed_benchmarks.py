"""The speed and scaling benchmarks run, at a size that measures nothing."""

import io
import json
import os
import sys
from contextlib import redirect_stdout
from importlib import import_module
from importlib.metadata import PackageNotFoundError
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def benchmark(monkeypatch, capsys):
    """Run a script and return its output. Its workers run here too, which spares their imports."""
    monkeypatch.syspath_prepend(BENCHMARKS)

    def run(name, *args):
        script = import_module(name)

        def here(_, *words):
            monkeypatch.setattr(sys, "argv", [name, "--worker", *map(str, words)])
            with redirect_stdout(io.StringIO()) as output:
                script.main()
            return json.loads(output.getvalue().splitlines()[-1])

        monkeypatch.setattr(script, "in_fresh_process", here)
        monkeypatch.setattr(sys, "argv", [name, "--quick", *args])
        script.main()
        return capsys.readouterr().out

    return run


def test_a_worker_reports_from_a_fresh_process(monkeypatch, tmp_path):
    (script := tmp_path / "worker.py").write_text(
        "import os, sys, measure\nprint('noise', end='')\nmeasure.report([os.getppid(), sys.argv[1:]])"
    )
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setenv("PYTHONPATH", str(BENCHMARKS))
    assert import_module("measure").in_fresh_process(str(script), "fit", 2) == [os.getpid(), ["--worker", "fit", "2"]]


@pytest.mark.parametrize(("case", "peer"), [("logit", "deep_inference"), ("binary", "doubleml")])
def test_speed_beside_a_peer(benchmark, case, peer):
    pytest.importorskip(peer, reason="install the 'benchmarks' extra to compare with peers")
    _, ours, theirs = benchmark("speed", "--draws", "1", case).splitlines()
    assert "lightning-structdl" in ours
    assert peer in theirs.lower().replace("-", "_")
    assert "nan" not in (ours + theirs).lower()


def test_a_missing_peer_is_skipped_with_the_reason(benchmark, monkeypatch):
    def version(package):
        if package != "lightning-structdl":
            raise PackageNotFoundError(package)

    monkeypatch.setattr(import_module("speed"), "version", version)
    assert "deep-inference is not installed" in benchmark("speed", "--draws", "1", "linear", "--one-network")


def test_two_processes_against_one(benchmark):
    assert float(benchmark("scaling", "processes").split()[-1].rstrip(".")) < 0.1


def test_more_rows_against_fewer(benchmark):
    _, few, many, _ = benchmark("scaling", "rows", "--one-network").splitlines()
    assert (few.split()[0], many.split()[0]) == ("100", "1000")
