"""When a trial was closed. The column starts empty, so no seal changes."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.add_column("trials", sa.Column("closed_at", sa.DateTime(timezone=True)))
