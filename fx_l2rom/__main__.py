"""`python -m fx_l2rom` is the fx-l2rom command."""

from fx_l2rom.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
