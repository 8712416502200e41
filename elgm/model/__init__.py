"""Models: their specification, and how one is bound to data and compiled."""
