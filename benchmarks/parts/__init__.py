"""One module a part. Each has ``run(session)``, which returns its tables."""
