"""The notebooks run as they stand, in a real kernel and an empty directory."""

import nbclient
import nbformat
import pytest
from support import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_shows_its_results(path, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output["data"] for output in outputs if "data" in output]
    tables = "".join(data.get("text/html", "") for data in shown)
    assert "Converged" in tables and "Not converged" not in tables
    assert all("image/png" in data for data in shown if "Figure" in data["text/plain"])
