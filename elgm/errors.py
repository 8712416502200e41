"""What elgm raises beyond ValueError and TypeError, which mean bad input."""


class FitError(RuntimeError):
    """The input was valid, but no fit could be found. The message says at which stage, and what to try."""
