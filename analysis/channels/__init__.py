"""Channel support of listed domains: verdicts for each domain, shares, and their view."""
