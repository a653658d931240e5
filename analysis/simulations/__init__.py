"""Models of the defences. They call the rules that the servers use."""
