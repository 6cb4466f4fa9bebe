"""Record what a release does, into recorded/. The present files are from commit bf9b297.

Run this file from a checkout of the release, with that checkout on the path:

    cd RELEASE && PYTHONPATH=$PWD python /path/to/tests/compatibility/record.py [NAME ...]

A NAME is a case of cases.py, `interface` or `format_2`. The default is all. Record only when a change is intended.
"""

import json
import sys
import tempfile
import time
import types
from pathlib import Path

import flows


def write_json(path: Path, content: object) -> None:
    path.write_text(json.dumps(content, indent=1) + "\n")


def record(names: list[str]) -> None:
    # The release has a `tests` folder too, but the cases must come from beside this file.
    sys.modules["tests"] = types.ModuleType("tests")
    sys.modules["tests"].__path__ = [str(Path(__file__).resolve().parents[1])]
    from tests.numerics import pin_kernels

    pin_kernels()
    from tests.compatibility import cases, format_2, interface, snapshots

    for name in names or ["interface", "format_2", *cases.CASES]:
        started = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            if name == "interface":
                write_json(snapshots.RECORDED / "interface.json", interface.whole_interface(Path(folder)))
            elif name == "format_2":
                format_2.record(Path(folder))
            else:
                tables, stored_names = snapshots.run_case(name, Path(folder))
                snapshots.write_tables(snapshots.RECORDED / f"{name}.zip", tables)
                write_json(snapshots.RECORDED / f"{name}.json", stored_names)
        print(f"Recorded {name} in {time.monotonic() - started:.0f} s.", flush=True)


if __name__ == "__main__":
    if Path(flows.__file__).resolve().parents[1] != Path.cwd():
        sys.exit(f"flexbid is imported from {flows.__file__}. Put the release's checkout on PYTHONPATH.")
    record(sys.argv[1:])
