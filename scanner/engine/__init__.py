"""What every probing job shares. `core` and all that it imports touch no socket, clock or database."""
