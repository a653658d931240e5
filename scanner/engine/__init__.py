"""What every probing job shares. Only `io/` touches a socket, a clock or the database."""
