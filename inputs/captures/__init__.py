"""Packet captures: file formats, then packets, then reassembly, then a sink for DNS messages."""
