"""The hosts that a survey finds."""
