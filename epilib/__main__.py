"""`python -m epilib`, for when the `epilib` command is not on the path."""

from epilib.workbook.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
