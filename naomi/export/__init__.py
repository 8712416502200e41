"""The R package's output zip, so that the tools which read it can read these results."""

from naomi.export.archive import write_zip

__all__ = ["write_zip"]
