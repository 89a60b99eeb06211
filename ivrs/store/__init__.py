"""Tables, transactions, keys and migrations. No rule of a trial lives here."""
