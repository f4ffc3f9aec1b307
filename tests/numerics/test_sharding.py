"""Four virtual devices, in one process and in two, against one device."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxsl
from bench.towers import noisy_tower

pytestmark = [pytest.mark.float64, pytest.mark.long]

SCRIPT = Path(__file__).with_name("sharded_run.py")


@pytest.fixture(scope="module")
def on_one_device():
    dyer, wind = jaxsl.closure("dyer1974"), np.linspace(0.05, 12, 40_000)
    solution = jaxsl.solve_bulk(dyer, wind=wind, theta=290, theta_surface=292, z=10, z0m=0.1)
    return float(solution.ustar.mean()), jaxsl.fit(dyer, noisy_tower(240)).to_pandas()[
        ["value", "stderr"]
    ]


def run_together(argument_lists):
    processes = [
        subprocess.Popen([sys.executable, SCRIPT, *arguments], stdout=subprocess.PIPE, text=True)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(next(x for x in text.splitlines() if x.startswith("{"))) for text in outputs]


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_sharded_work_matches_one_device(processes, on_one_device, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(SCRIPT.parents[2]))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    for report in run_together([[]] if processes == 1 else [[port, "0"], [port, "1"]]):
        assert report["devices"] == 4 and report["stays_sharded"]
        assert report["mean_ustar"] == pytest.approx(on_one_device[0], 1e-12)
        np.testing.assert_allclose(report["constants"], on_one_device[1], 1e-3)
        # The devices share one flag, which says whether any point or record is unsettled.
        assert report["solver"] == {"kinds": ["all-reduce"], "largest": 1}
        assert report["fit"] == {"kinds": ["all-reduce"], "largest": 1}
