"""The HTTP API, for electronic data capture systems and scripts. docs/api.md describes it."""
