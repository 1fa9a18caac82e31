"""The manual's SLURM script, with mock programs in place of Dask, srun and mosesplugin."""

import os
import re
import subprocess
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "large-corpora.md"


@pytest.mark.parametrize("status", [0, 3])
def test_slurm_script_exits_with_the_job_status_and_stops_dask(write, tmp_path, status):
    script = re.search(r"```sh\n(#!/bin/sh\n#SBATCH.*?)```", PAGE.read_text("utf-8"), re.S)[1]
    mocks = {"dask": "exec sleep 60", "srun": "exec sleep 60", "mosesplugin": f"exit {status}"}
    for name, body in mocks.items():
        write(name, f"#!/bin/sh\n{body}\n").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    # A mock that survives holds the pipes open until the timeout.
    result = subprocess.run(["sh", "-c", script], env=environment, capture_output=True, timeout=30)
    assert result.returncode == status
