"""Sockets, shared by the scanner, the servers and the lab."""
