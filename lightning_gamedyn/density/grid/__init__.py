"""The method ``grid``: the Fokker-Planck equation of one or two strategies, by finite volumes."""
