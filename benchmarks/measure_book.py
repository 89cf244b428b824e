"""The time to build the book, with and without its frames, and its size."""

import subprocess
import sys
import tempfile
from pathlib import Path

from timing import seconds

if __name__ == "__main__":
    print("| Options | Time | Frames | Size |")
    for options in (["--no-frames"], []):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "epilib", "book", folder, *options]
            took = seconds(subprocess.check_output, command)
            files = [path for path in Path(folder).rglob("*") if path.is_file()]
            frames, size = (
                sum(x.suffix == ".webp" for x in files),
                sum(x.stat().st_size for x in files),
            )
            print(f"| {' '.join(options)} | {took:.0f} s | {frames:,} | {size / 1e6:.0f} MB |")
