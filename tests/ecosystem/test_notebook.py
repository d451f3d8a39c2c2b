from pathlib import Path

import pytest


@pytest.mark.manual
def test_the_tutorial_runs(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(
        Path(__file__).parents[2] / "examples" / "tutorial.ipynb", as_version=4
    )
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(
        "Penalised subspaces" in each.get("data", {}).get("text/html", "") for each in outputs
    )
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 2
