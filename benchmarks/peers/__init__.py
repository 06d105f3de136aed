"""Other ways to get samples or a density. None of them uses the package."""
