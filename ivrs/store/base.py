"""What the tables share."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, TypeVar

from sqlalchemy import JSON, ColumnElement, ForeignKey, MetaData, case, select
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    make_transient_to_detached,
    mapped_column,
)

from notifications import tables as outbox

Id = Annotated[int, mapped_column(primary_key=True)]
TrialId = Annotated[str, mapped_column(ForeignKey("trials.id"))]


class Sealed:
    """A table whose rows are checked when they are used. See `ivrs.store.seals`."""

    row_seal: Mapped[str] = mapped_column(default="", sort_order=1)


class Base(DeclarativeBase):
    metadata = MetaData(naming_convention=outbox.Base.metadata.naming_convention)
    type_annotation_map = {  # noqa: RUF012
        datetime: outbox.UtcDateTime,
        dict[str, str]: JSON,
        dict[str, Any]: JSON,
        list[int]: JSON,
        list[str]: JSON,
    }


Row = TypeVar("Row", bound=Base)


def attach(session: Session, row: Row, values: Mapping[str, Any]) -> Row:
    """Make a new object stand for a stored row, as if a query had loaded it with these values."""
    vars(row).update(values)
    make_transient_to_detached(row)
    session.add(row)
    return row


def looked_up(column: Any, key: Any, *where: ColumnElement[bool]) -> ColumnElement[Any]:
    """Another table's column, as if it were in the table of `key`. Naming the key outside the
    subquery keeps that table in a query that selects nothing else."""
    value = select(column).where(*where).correlate_except(column.class_).limit(1).scalar_subquery()
    return case((key.is_not(None), value))
