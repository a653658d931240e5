"""`python -m dnsurvey.cli`, which the lab uses to start the real commands."""

from .main import main

if __name__ == "__main__":
    main()
