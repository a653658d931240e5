"""The lab's own network, authoritative server and signed root."""
