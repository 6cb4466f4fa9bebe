import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.flows.commands import COMMAND

ASK = """
eval "$(flexbid completion bash)"
COMP_LINE=$1 COMP_POINT=${#1} COMP_TYPE=9
$(complete -p flexbid | sed 's/.*-F \\([^ ]*\\).*/\\1/') flexbid 2>/dev/null
printf '%s\\n' "${COMPREPLY[@]}"
"""


@pytest.mark.skipif(not shutil.which("bash"), reason="bash is not on the PATH")
@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("flexbid back", ["backfill"]),
        ("flexbid ingest me", ["meters"]),
        ("flexbid ingest meters flex", ["flexbid.toml"]),
        (
            "flexbid backfill --strategy idle,s",
            ["idle,self-consumption", "idle,small", "idle,stochastic", "idle,swarm"],
        ),
    ],
)
def test_bash_completes(typed, offered, tmp_path):
    (tmp_path / "flexbid.toml").write_text("[strategies.small]\nbattery_scale = 0.5\n")
    variables = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}

    done = subprocess.run(["bash", "-c", ASK, "-", typed], cwd=tmp_path, env=variables, capture_output=True, text=True)

    assert sorted(done.stdout.split()) == offered, done.stderr
