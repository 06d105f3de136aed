"""The law's density at one time: a file or folder for each method, and ``auto``, which chooses."""
