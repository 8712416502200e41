"""The estimators, which share one interface."""
