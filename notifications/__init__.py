"""An outbox in the database, and a worker that delivers it by email, text and fax."""
