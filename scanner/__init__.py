"""Everything that sends probes: the IPv4 survey and the channel measurements."""
