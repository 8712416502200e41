"""`python -m naomi` is the `naomi` command."""

from naomi.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
