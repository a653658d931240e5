"""What every folder may use, and is no part of the DNS: errors, the version, an expiring mapping."""
