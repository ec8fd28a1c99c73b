"""Run the notebooks, and fail on any error or warning. With --save, keep their new outputs."""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config


def run(path: Path, save: bool) -> list[str]:
    """The complaints that the notebook printed."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"}  # so that no port is opened
        config = Config({"KernelManager": sockets} if os.name == "posix" else {})
        NotebookClient(
            notebook, config=config, record_timing=False, coalesce_streams=True
        ).execute()
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    complaints = [f"{path.name}: {out.text}" for out in outputs if out.get("name") == "stderr"]
    if save and not complaints:
        nbformat.write(notebook, path)
    print(path.name, "complained" if complaints else "ran", flush=True)
    return complaints


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all")
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # figures must be inline
    os.environ["TQDM_DISABLE"] = "1"
    if not options.save:  # saved timings should have the machine to themselves
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    paths = options.paths or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ProcessPoolExecutor(1 if options.save else 2) as pool:
        found = pool.map(partial(run, save=options.save), paths)
        sys.exit("\n".join(text for complaints in found for text in complaints) or 0)


if __name__ == "__main__":
    main()
