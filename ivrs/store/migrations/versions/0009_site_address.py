"""Where a site's kits are delivered. A seal leaves out an empty column, so none changes."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    op.add_column("sites", sa.Column("address", sa.String()))
