"""`python -m naomi` is the `naomi` command."""

from naomi.cli import run

if __name__ == "__main__":
    run()
