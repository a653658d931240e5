"""A caching resolver that detects poisoning attempts and changes channel."""
