"""Challenge-response and DPAR enforcement in front of an authoritative server."""
