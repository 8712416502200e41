"""Importance sampling of nodes."""
