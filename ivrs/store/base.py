"""What the tables share."""

from datetime import datetime
from typing import Annotated, Any

from sqlalchemy import JSON, ForeignKey, MetaData
from sqlalchemy.orm import DeclarativeBase, mapped_column

from notifications import tables as outbox

Id = Annotated[int, mapped_column(primary_key=True)]
TrialId = Annotated[str, mapped_column(ForeignKey("trials.id"))]


class Base(DeclarativeBase):
    metadata = MetaData(naming_convention=outbox.Base.metadata.naming_convention)
    type_annotation_map = {  # noqa: RUF012
        datetime: outbox.UtcDateTime,
        dict[str, str]: JSON,
        dict[str, Any]: JSON,
        list[int]: JSON,
        list[str]: JSON,
    }
