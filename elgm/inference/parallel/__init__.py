"""Runs any method's tasks in threads, in processes or on a cluster."""
