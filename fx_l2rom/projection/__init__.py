"""Reduced models by projection onto snapshots."""
