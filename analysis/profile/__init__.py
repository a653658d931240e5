"""How a survey's resolvers behave, from a profile's questions and the probe server's log."""
