"""The one simulator of the SDE."""
