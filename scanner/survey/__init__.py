"""The IPv4 scan: its plan, sending and receiving."""
