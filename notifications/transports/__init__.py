"""A module for each channel. Its `send` returns a Report, or raises Undelivered with one."""
