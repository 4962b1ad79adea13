import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("error::jaxperturb.ReliabilityWarning")
def test_notebooks_run_and_draw_the_figures_that_they_show(path, request):
    """In this process rather than in a kernel, to share its compiled programs."""
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    source = "\n".join("".join(cell["source"]) for cell in cells)
    if "jp.datasets" in source:
        request.getfixturevalue("data")
    plt.switch_backend("Agg")
    plt.close("all")
    exec(compile(source, path.name, "exec"), {"__name__": "notebook"})
    shown = sum(
        "image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"]
    )
    assert len(plt.get_fignums()) == shown > 0
