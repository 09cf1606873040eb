"""`python -m atmsim`."""

from atmsim.cli import main

if __name__ == "__main__":
    main()
