"""A local stand-in for the phone network and the providers. Only the demo and tests use it."""
