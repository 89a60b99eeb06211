"""Running an installation: its processes, logs, health, backups and checks."""
