"""The instrumented authoritative server."""
