"""Running notebooks to store their outputs."""

import sys
from collections.abc import Sequence
from pathlib import Path

import nbformat
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError
from nbval.kernel import CURRENT_ENV_KERNEL_NAME, NbvalKernelspecManager

WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


def execute(notebook: nbformat.NotebookNode, folder: Path) -> None:
    """Run a notebook in place, in a fresh kernel of this Python."""
    manager = AsyncKernelManager(
        kernel_name=CURRENT_ENV_KERNEL_NAME, kernel_spec_manager=NbvalKernelspecManager()
    )
    client = NotebookClient(
        notebook, manager, record_timing=False, store_widget_state=False, coalesce_streams=True
    )
    client.execute(cwd=str(folder), cleanup_kc=True)


def refresh(paths: Sequence[Path]) -> int:
    """Rewrite each notebook with new outputs; leave those that fail untouched, and return 1."""
    status = 0
    for path in paths:
        try:
            notebook = nbformat.reads(path.read_text(encoding="utf-8-sig"), as_version=4)
            execute(notebook, path.parent)
        except (ValueError, nbformat.ValidationError, CellExecutionError, DeadKernelError) as error:
            print(f"{path.name} is unchanged, since it cannot be run: {error}", file=sys.stderr)
            status = 1
            continue
        notebook.metadata.pop("widgets", None)
        notebook.metadata.language_info = {"name": "python"}
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                # With no reference to a dead widget, every viewer shows the still picture.
                if "image/png" in output.get("data", {}):
                    output.data.pop(WIDGET_VIEW, None)
        nbformat.write(notebook, path)
        print(f"{path.name} refreshed")
    return status
