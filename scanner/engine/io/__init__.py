"""The sockets, and the loop that joins the core to them and to the real clock."""
