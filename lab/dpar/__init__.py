"""The captures that an ingest counts."""
