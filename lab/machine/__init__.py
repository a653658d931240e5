"""What the lab needs of this machine: a private network, and programs started in it."""
