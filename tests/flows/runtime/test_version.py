import pytest

from flows.runtime.version import code_digest


@pytest.mark.parametrize(
    ("folder", "decides"),
    [("day", True), ("inputs", True), ("control", True), ("a_new_one", True), ("report", False), ("cli", False)],
)
def test_the_version_covers_every_folder_but_those_that_decide_no_result(tmp_path, folder, decides):
    (tmp_path / "flows" / folder).mkdir(parents=True)
    before = code_digest("flows", root=tmp_path)
    (tmp_path / "flows" / folder / "module.py").write_text("RATE = 1\n")
    assert (code_digest("flows", root=tmp_path) != before) == decides
