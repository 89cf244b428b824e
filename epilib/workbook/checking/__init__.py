"""Running notebooks, to store their outputs or to compare them with those stored.

Start at `running`, which runs one with the help of `in_kernel`, and then tries its `solutions` and
its widgets. `outputs` puts the kernel's messages together as a browser would. `comparison` sets old
against new, with `formulas` for the mathematics, and `report` shows what differs. `refresh` stores.
"""

import os

FORMAT = 1  # of the record in an output's metadata


def make_outputs_repeatable() -> None:
    """Keep whatever depends on timing out of the outputs of kernels started from here on."""
    os.environ["EPILIB_PROGRESS"] = "0"
    os.environ.pop("MPLBACKEND", None)  # a kernel must choose its own inline backend
    import matplotlib.font_manager  # noqa: F401 - its first import announces a slow font search
