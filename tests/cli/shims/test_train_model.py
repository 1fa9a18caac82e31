import gzip
import subprocess
from pathlib import Path

import pytest

FLAGS = "-corpus c -f fr -e en -last-step 6 -external-bin-dir /nowhere -mgiza -dont-zip"

pytestmark = pytest.mark.usefixtures("corpus")


def read_model(root):
    table = gzip.decompress(Path(root, "model/phrase-table.gz").read_bytes())
    return Path(root, "model/aligned.grow-diag-final").read_text(), table


def test_train_model_shim_takes_defaults_from_settings_file(cli, call, configure):
    for aligner in "ibm1", "agreement":
        assert cli("train", *FLAGS.split(), "-root-dir", aligner, "--aligner", aligner).status == 0
    configure('aligner = "ibm1"\nmemory = "1G"\nthreads = 1')
    call(f"train-model.perl {FLAGS} -root-dir by-file")
    call(f"train-model.perl {FLAGS} -root-dir by-flag --aligner agreement")
    assert (
        read_model("by-file")
        == read_model("ibm1")
        != read_model("agreement")
        == read_model("by-flag")
    )


def test_rejected_flag_points_to_the_giza_shims(call):
    err = call(f"train-model.perl {FLAGS} -hierarchical -glue-grammar", status=2).err
    assert "-hierarchical would change the result" in err
    assert "Moses' own train-model.perl with -external-bin-dir" in err


def test_train_model_shim_runs_through_perl(shims):
    done = subprocess.run(["perl", shims / "train-model.perl", "-help"], capture_output=True)
    assert (done.returncode, done.stdout[:23]) == (0, b"usage: train-model.perl")
