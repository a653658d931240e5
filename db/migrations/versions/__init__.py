"""One file for each database format."""
