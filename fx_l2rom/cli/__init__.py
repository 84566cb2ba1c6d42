"""The fx-l2rom command."""
