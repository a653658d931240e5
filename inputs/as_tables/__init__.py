"""Tables that say which autonomous system (AS) an address belongs to."""
