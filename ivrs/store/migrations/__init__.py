"""Alembic migrations. `ivrs db upgrade` runs them."""
