"""Execute the notebooks. As a script, it writes them, or those named, back with fresh, small outputs."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def executed(path, folder):
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(
        notebook, timeout=900, record_timing=False, resources={"metadata": {"path": str(folder)}}
    )
    return client.execute()


def is_progress(output):
    data = output.get("data", {})
    is_blank = data.get("text/plain") == "" and "image/png" not in data
    is_compiling = data.get("text/plain", "").startswith("Compiling")
    return is_blank or is_compiling or "application/vnd.jupyter.widget-view+json" in data


def with_few_colours(encoded):
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        stream := io.BytesIO(), "PNG", optimize=True
    )
    return base64.b64encode(stream.getvalue()).decode()


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        with tempfile.TemporaryDirectory() as folder:
            notebook = executed(path, folder)
        notebook.metadata.pop("widgets", None)
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [output for output in cell.outputs if not is_progress(output)]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = with_few_colours(data["image/png"])
        nbformat.write(notebook, path)
