"""``python -m gapless`` is the ``gapless`` command."""

from gapless.app.cli import main

if __name__ == "__main__":
    main()
