"""What people do. Every channel calls these, and they own permissions, locking and the audit.

An action takes a `Work` and an `Actor`. It checks everything before it writes anything, so a
caller may catch its `Refusal` and carry on in the same transaction.
"""
