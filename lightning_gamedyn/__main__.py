"""``python -m lightning_gamedyn`` is ``gamedyn``."""

from lightning_gamedyn.cli import main

if __name__ == "__main__":
    main()
