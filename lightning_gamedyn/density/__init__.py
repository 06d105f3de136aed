"""The law's density at one time, computed when it is first asked for, with an estimate of its error."""
